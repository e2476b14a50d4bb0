/** Builds a kernel's service: the methods that callers use and, if there are handlers, the worker that executes its runs. */
import { InvalidOptions } from "@seawall/core"
import { SettingsSchema } from "@seawall/core/settings"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Latch from "effect/Latch"
import type * as Scope from "effect/Scope"
import { Authorizer } from "../../../Authorizer.ts"
import { EffectSink } from "../../../EffectSink.ts"
import type { EventStore, RunRecord, RunStatusName } from "../../../EventStore.ts"
import type { Operations, WorkerOptions } from "../../../Kernel.ts"
import { KernelMode } from "../../../KernelMode.ts"
import { ReplayFailed, RunFailed } from "../../../RunErrors.ts"
import type { Status } from "../../../Runs.ts"
import type { SnapshotStore } from "../../../SnapshotStore.ts"
import { messageOf } from "../../messageOf.ts"
import type { AnySchema } from "../definition/codec.ts"
import { type AnyDefinition, Machine } from "../definition/machine.ts"
import { definitionSchema } from "../definition/validation.ts"
import { runRefused } from "../log/appendExternalEvent.ts"
import { currentStores } from "../log/commitBus.ts"
import { findRecord, load, loadAt, loadConfirmed, loadTimeline } from "../log/replay.ts"
import type { RunState } from "../log/runState.ts"
import { statusOf } from "../log/status.ts"
import type { AnyHandlers } from "../reducer/actionAttempt.ts"
import type { KernelContext } from "../reducer/userEffects.ts"
import { makeReducerDriver } from "../reducer/driver.ts"
import { type ClusterConnection, CurrentCluster, soleOwnership } from "../worker/ownership.ts"
import { startWorker, workerOptions } from "../worker/start.ts"
import * as Requests from "./requests.ts"

export type AnyOperations = Operations<unknown, unknown, Readonly<Record<string, AnySchema>>, unknown, unknown>

export interface WorkerConfig extends WorkerOptions {
  readonly handlers: AnyHandlers
}

/** Returns undefined in a process that is only a client of its cluster. */
const startKernelWorker = Effect.fnUntraced(function* (
  context: KernelContext,
  { handlers, ...given }: WorkerConfig,
  cluster: ClusterConnection | undefined
) {
  const { name, actions } = context.machine
  const options = yield* SettingsSchema.validate(workerOptions, given, name)
  const missing = [...actions.keys()].filter((action) => typeof handlers[action] !== "function")
  if (missing.length > 0) {
    const problems = missing.map((option) => ({ option, message: "has no handler" }))
    const message = `"${name}" has no handler for ${missing.join(", ")}`
    return yield* new InvalidOptions({ policy: name, problems, message })
  }
  const ownership = cluster === undefined ? soleOwnership() : yield* cluster.ownership
  if (ownership === undefined) return undefined
  const { driveNow } = yield* startWorker(
    context.stores,
    yield* makeReducerDriver(context, handlers),
    ownership,
    options
  )
  return { driveNow, owns: ownership.owns }
})

/** The first poll interval for a run that another process drives. It doubles up to the store's own interval. */
const FIRST_WAIT = 10

/**
 * Waits until a run's record passes `test`, whichever process drives the run. Commits in this process are seen at once.
 * While `isElsewhere`, the store is polled quickly at first, and again after each of this process's requests to the run.
 * Returns the run if this process has just finished it, which saves loading it.
 */
const awaitRecord = (
  { stores, machine }: KernelContext,
  runId: string,
  test: (record: RunRecord) => boolean,
  isElsewhere = () => false
) =>
  Effect.suspend(() => {
    const { pollMillis } = stores.events
    const changed = Latch.makeUnsafe()
    let wait = FIRST_WAIT
    let finished: RunState | undefined

    const onCommit = (record: RunRecord, run: RunState | undefined) => {
      if (record.finished && record.kernel === machine.name && test(record)) finished = run
      wait = FIRST_WAIT
      if (test(record) || isElsewhere()) changed.openUnsafe()
    }
    const watch = Effect.fnUntraced(function* () {
      while (finished === undefined && !test(yield* findRecord(stores, runId, machine.name))) {
        const millis = isElsewhere() ? Math.min(wait, pollMillis) : pollMillis
        wait *= 2
        yield* pollMillis === Infinity ? changed.await : Effect.timeoutOption(changed.await, millis)
        changed.closeUnsafe()
      }
      return finished
    })
    return Effect.acquireUseRelease(
      Effect.sync(() => stores.bus.listen("run", runId, onCommit)),
      watch,
      (stopListening) => Effect.sync(stopListening)
    )
  })

/** The delay before a run's owner is asked again to drive it. */
const DRIVE_RETRY_DELAY = 250

/** Without `config` the service is a client, which leaves execution to a worker elsewhere. */
export const makeKernel = Effect.fnUntraced(function* (
  name: string,
  definition: AnyDefinition,
  config: WorkerConfig | undefined
): Effect.fn.Return<AnyOperations, InvalidOptions, EventStore | SnapshotStore | Scope.Scope> {
  yield* SettingsSchema.validate(definitionSchema, { ...definition, name })
  const machine = new Machine(name, definition)
  const stores = yield* currentStores
  const mode = yield* KernelMode
  const live = mode === "normal" || mode === "record"
  const [authorizer, sink] = [yield* Authorizer, yield* EffectSink]
  const context: KernelContext = { stores, machine, hashState: mode === "record", authorizer, sink }
  const connect = live ? yield* CurrentCluster : undefined
  const cluster = connect && (yield* connect(name, stores))
  const worker = live && config !== undefined ? yield* startKernelWorker(context, config, cluster) : undefined

  const typedStatus = (run: RunState): Effect.Effect<Status<unknown>, ReplayFailed> => {
    const status = statusOf(run.control)
    if (status._tag !== "Completed") return Effect.succeed(status)
    return Effect.try({
      try: () => ({ ...status, result: machine.result.decode(status.result) }),
      catch: (thrown) =>
        new ReplayFailed({ runId: run.id, seq: run.head.seq, reason: "unreadable", message: messageOf(thrown) })
    })
  }
  const replayed = (run: RunState) =>
    Effect.map(typedStatus(run), (status) => ({ seq: run.head.seq, state: run.state, status }))
  const guardedReplay = { machine, withState: true, guard: true }
  const status = (runId: string) => Effect.flatMap(loadConfirmed(stores, runId, machine), typedStatus)

  const ifLive = <A, E>(runId: string, request: Effect.Effect<A, E>) =>
    live ? request : Effect.fail(runRefused(runId, "readOnly", `nothing is appended in ${mode} mode`))
  /** Checks that the run belongs to this kernel, for the methods that use none of its code and would not notice. */
  const ifThisKernel = <A, E>(runId: string, request: Effect.Effect<A, E>) =>
    Effect.andThen(findRecord(stores, runId, name), request)

  /** Waits while a run has one of `statuses`. Returns at once if this code cannot read the run's version. */
  const waitWhile = (runId: string, statuses: ReadonlyArray<RunStatusName>) =>
    awaitRecord(
      context,
      runId,
      (record) => !statuses.includes(record.status) || machine.cannotRead(record.version) !== undefined,
      () => worker?.owns(runId) !== true
    )

  /** Asks the run's owner to drive it. The store is watched too, in case the owner is working but unreachable. */
  const driveInCluster = Effect.fnUntraced(function* ({ drive }: ClusterConnection, runId: string) {
    const clock = yield* Clock.Clock
    const isWaitingOrEnded = ({ status, wakeAt = Infinity, version }: RunRecord) =>
      (status !== "running" && wakeAt > clock.currentTimeMillisUnsafe()) || machine.cannotRead(version) !== undefined
    for (let asked = false; ; asked = true) {
      if (isWaitingOrEnded(yield* findRecord(stores, runId, name))) {
        const current = yield* status(runId)
        if (current._tag !== "Running") return current
      }
      const ask = asked ? Effect.delay(drive(runId), DRIVE_RETRY_DELAY) : drive(runId)
      yield* Effect.raceFirst(ask, awaitRecord(context, runId, isWaitingOrEnded))
    }
  })

  const runUntilBlocked: AnyOperations["runUntilBlocked"] = (runId) => {
    if (cluster !== undefined) return driveInCluster(cluster, runId)
    if (worker !== undefined) return Effect.flatMap(worker.driveNow(runId), typedStatus)
    if (!live) return Effect.flatMap(load(stores, runId, { ...guardedReplay, verify: mode === "verify" }), typedStatus)
    return Effect.andThen(waitWhile(runId, ["running"]), status(runId))
  }

  const result: AnyOperations["result"] = Effect.fnUntraced(function* (runId) {
    const subject = `Run ${JSON.stringify(runId)}`
    while (true) {
      const finished = yield* waitWhile(runId, ["running", "blocked"])
      const end = yield* finished?.machine === machine ? typedStatus(finished) : status(runId)
      if (end._tag === "Completed") return end.result
      if (end._tag === "Failed") {
        const message = `${subject} failed. ${end.message}`
        return yield* new RunFailed({ runId, reason: "failed", recoverable: end.recoverable, message })
      }
      if (end._tag === "Cancelled") {
        const message = `${subject} was cancelled. ${end.reason}`.trim()
        return yield* new RunFailed({ runId, reason: "cancelled", recoverable: false, message })
      }
    }
  })

  return {
    start: (runId, input, options) => ifLive(runId, Requests.start(context, runId, input, options)),
    runUntilBlocked,
    result,
    signal: (runId, name, ...[value, options]) =>
      ifLive(runId, Requests.signal(stores, machine, runId, { name, value, key: options?.key })),
    resume: (runId, value) => ifLive(runId, Requests.resume(stores, machine, runId, value)),
    cancel: (runId, reason) => ifLive(runId, ifThisKernel(runId, Requests.cancel(stores, runId, reason))),
    retry: (runId) => ifLive(runId, ifThisKernel(runId, Requests.retry(stores, runId))),
    fork: (runId, seq, newRunId) => ifLive(runId, Requests.fork(stores, runId, seq, newRunId, machine)),
    status,
    replay: (runId) => Effect.flatMap(load(stores, runId, guardedReplay), replayed),
    replayFromSnapshot: (runId) =>
      Effect.flatMap(load(stores, runId, { ...guardedReplay, fromSnapshot: true }), replayed),
    stateAt: (runId, seq) =>
      findRecord(stores, runId, name).pipe(
        Effect.flatMap((record) => loadAt(stores, record, seq, { ...guardedReplay, fromSnapshot: true })),
        Effect.flatMap(replayed)
      ),
    verify: (runId) => Effect.flatMap(load(stores, runId, { ...guardedReplay, verify: true }), replayed),
    timeline: (runId) => ifThisKernel(runId, loadTimeline(stores, runId))
  }
})
