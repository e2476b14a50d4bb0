import { InvalidOptions } from "@seawall/core"
import { SettingsSchema } from "@seawall/core/settings"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Latch from "effect/Latch"
import * as Schema from "effect/Schema"
import type * as Scope from "effect/Scope"
import { Authorizer } from "../../../Authorizer.ts"
import { EffectSink } from "../../../EffectSink.ts"
import { EventStore } from "../../../EventStore.ts"
import { KernelMode } from "../../../KernelMode.ts"
import { ReplayFailed, RunFailed } from "../../../RunErrors.ts"
import { SnapshotStore } from "../../../SnapshotStore.ts"
import { messageOf } from "../../messageOf.ts"
import type { RunRecord, RunStatusName } from "../../eventStore/types.ts"
import { type AnyHandler, makeAttempt } from "../reducer/actionAttempt.ts"
import { readConfirmed } from "../log/confirm.ts"
import { makeActiveRuns } from "../worker/activeRuns.ts"
import { type AnyDefinition, definitionSchema, type Signals } from "../definition/schema.ts"
import type { Engine } from "../worker/runLoop.ts"
import { timeline } from "../log/timeline.ts"
import { findRecord, load, loadAt } from "../log/replay.ts"
import { Machine } from "../definition/machine.ts"
import { type ClusterClient, CurrentCluster } from "../worker/ownership.ts"
import * as Requests from "./requests.ts"
import type { RunState } from "../log/runState.ts"
import type { KernelContext } from "../reducer/context.ts"
import type { Stores } from "../log/snapshots.ts"
import { type Status, statusOf } from "../log/status.ts"
import type { Operations, WorkerOptions } from "../types.ts"
import { awaitRecord } from "./awaitRecord.ts"
import { startWorker } from "../worker/poller.ts"

export type AnyOperations = Operations<unknown, unknown, Signals, unknown, unknown>

/** The handlers of a kernel that does its runs' work, as opposed to a client. */
export interface WorkerConfig extends WorkerOptions {
  readonly handlers: Readonly<Record<string, AnyHandler>>
}

export const currentStores: Effect.Effect<Stores, never, EventStore | SnapshotStore> = Effect.all({
  events: EventStore,
  snapshots: SnapshotStore
})

const workerOptions = SettingsSchema.struct<WorkerOptions>({
  concurrency: Schema.optional(SettingsSchema.count(1)),
  worker: Schema.optional(SettingsSchema.flag),
  drainTimeout: Schema.optional(SettingsSchema.duration),
  maxCrashes: Schema.optional(
    SettingsSchema.codeOnly<number>(
      "a whole number of at least 1, or Infinity",
      (u) => u === Infinity || (Number.isInteger(u) && Number(u) >= 1)
    )
  )
})

const startRunning = Effect.fnUntraced(function* (
  site: KernelContext,
  staff: WorkerConfig,
  link: ClusterClient | undefined
) {
  const { stores, machine } = site
  const { handlers, ...options } = staff
  const checked = yield* SettingsSchema.validate(workerOptions, options, machine.name)
  const { concurrency = 100, worker = true, drainTimeout = 0, maxCrashes = 10 } = checked
  const drainMillis = SettingsSchema.toMillis(drainTimeout)
  const missing = [...machine.actions.keys()].filter((action) => typeof handlers[action] !== "function")
  if (missing.length > 0) {
    const problems = missing.map((option) => ({ option, message: "has no handler" }))
    return yield* new InvalidOptions({
      policy: machine.name,
      problems,
      message: `"${machine.name}" has no handler for ${missing.join(", ")}`
    })
  }
  const share = link && (yield* link.share)
  if (link !== undefined && share === undefined) return undefined
  const engine: Engine = {
    ...site,
    attempt: yield* makeAttempt(machine, handlers),
    authorizer: yield* Authorizer,
    maxCrashes,
    // A cluster's locks say when a run's former owner is done with it.
    graceMillis: share === undefined ? drainMillis : 0
  }
  const bell = Latch.makeUnsafe()
  const crew = yield* makeActiveRuns(engine, concurrency, share, () => bell.openUnsafe())
  if (worker) yield* startWorker({ store: stores.events, kernel: machine.name, crew, share, wakeUp: bell })
  // These two are closed first, so the attempts in progress get their time to end before the crew stops.
  if (share !== undefined) yield* share.serve(crew.driveNow)
  yield* Effect.addFinalizer(() => crew.drain(drainMillis))
  return crew
})

const ASK_AGAIN_AFTER = 250

/** Makes a kernel's service. Without `staff` it is a client, which leaves the work to a kernel elsewhere. */
export const makeKernel = Effect.fnUntraced(function* (
  name: string,
  definition: AnyDefinition,
  staff: WorkerConfig | undefined
): Effect.fn.Return<AnyOperations, InvalidOptions, EventStore | SnapshotStore | Scope.Scope> {
  yield* SettingsSchema.validate(definitionSchema, { ...definition, name })
  const machine = new Machine(name, definition)
  const stores = yield* currentStores
  const mode = yield* KernelMode
  const live = mode === "normal" || mode === "record"
  const site: KernelContext = { stores, machine, hashState: mode === "record", sink: yield* EffectSink }
  const connect = live ? yield* CurrentCluster : undefined
  const link = connect && (yield* connect(name, stores.events))
  const crew = live && staff !== undefined ? yield* startRunning(site, staff, link) : undefined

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
  const replaying = { machine, withState: true, guard: true }
  const status = (runId: string) =>
    Effect.flatMap(readConfirmed(stores, load(stores, runId, { machine, fromSnapshot: true })), typedStatus)

  const writing = <A, E>(runId: string, request: Effect.Effect<A, E>) =>
    live ? request : Effect.fail(Requests.refuse(runId, "readOnly", `nothing is appended in ${mode} mode`))
  /** For the requests that need none of the kernel's code, and so would not notice a run of another's. */
  const ifOwn = <A, E>(runId: string, request: Effect.Effect<A, E>) =>
    Effect.andThen(findRecord(stores, runId, name), request)

  /** Waits while a run has one of some statuses, but not for one that this code could not read afterwards. */
  const waitWhile = (runId: string, statuses: ReadonlyArray<RunStatusName>) =>
    awaitRecord(
      stores,
      runId,
      name,
      (record) => !statuses.includes(record.status) || machine.cannotRead(record.version) !== undefined,
      () => crew?.owns(runId) !== true
    )

  /** Has the run's owner drive it. The store is watched as well, for an owner that works and cannot be reached. */
  const driveElsewhere = Effect.fnUntraced(function* ({ drive }: ClusterClient, runId: string) {
    const clock = yield* Clock.Clock
    const atRest = ({ status, wakeAt = Infinity, version }: RunRecord) =>
      (status !== "running" && wakeAt > clock.currentTimeMillisUnsafe()) || machine.cannotRead(version) !== undefined
    for (let asked = false; ; asked = true) {
      if (atRest(yield* findRecord(stores, runId, name))) {
        const now = yield* status(runId)
        if (now._tag !== "Running") return now
      }
      const ask = asked ? Effect.delay(drive(runId), ASK_AGAIN_AFTER) : drive(runId)
      yield* Effect.raceFirst(
        ask,
        awaitRecord(stores, runId, name, atRest, () => false)
      )
    }
  })

  const runUntilBlocked: AnyOperations["runUntilBlocked"] = (runId) => {
    if (link !== undefined) return driveElsewhere(link, runId)
    if (crew !== undefined) return Effect.flatMap(crew.driveNow(runId), typedStatus)
    if (!live) return Effect.flatMap(load(stores, runId, { ...replaying, verify: mode === "verify" }), typedStatus)
    return Effect.andThen(waitWhile(runId, ["running"]), status(runId))
  }

  const result: AnyOperations["result"] = Effect.fnUntraced(function* (runId) {
    const subject = `Run ${JSON.stringify(runId)}`
    while (true) {
      const finished = yield* waitWhile(runId, ["running", "blocked"])
      const end = yield* finished?.machine === machine ? typedStatus(finished) : status(runId)
      if (end._tag === "Completed") return end.result
      if (end._tag === "Failed") {
        return yield* new RunFailed({
          runId,
          reason: "failed",
          recoverable: end.recoverable,
          message: `${subject} failed. ${end.message}`
        })
      }
      if (end._tag === "Cancelled") {
        return yield* new RunFailed({
          runId,
          reason: "cancelled",
          recoverable: false,
          message: `${subject} was cancelled. ${end.reason}`.trim()
        })
      }
    }
  })

  return {
    start: (runId, input, options) => writing(runId, Requests.start(site, runId, input, options)),
    runUntilBlocked,
    result,
    signal: (runId, name, ...[value, options]) =>
      writing(runId, Requests.signal(stores, machine, runId, { name, value, key: options?.key })),
    resume: (runId, value) => writing(runId, Effect.asVoid(Requests.resume(stores, machine, runId, value))),
    cancel: (runId, reason) => writing(runId, ifOwn(runId, Effect.asVoid(Requests.cancel(stores, runId, reason)))),
    retry: (runId) => writing(runId, ifOwn(runId, Effect.asVoid(Requests.retry(stores, runId)))),
    fork: (runId, seq, newRunId) => writing(runId, Requests.fork(stores, runId, seq, newRunId, machine)),
    status,
    replay: (runId) => Effect.flatMap(load(stores, runId, replaying), replayed),
    replayFromSnapshot: (runId) => Effect.flatMap(load(stores, runId, { ...replaying, fromSnapshot: true }), replayed),
    stateAt: (runId, seq) =>
      findRecord(stores, runId, name).pipe(
        Effect.flatMap((record) => loadAt(stores, record, seq, { ...replaying, fromSnapshot: true })),
        Effect.flatMap(replayed)
      ),
    verify: (runId) => Effect.flatMap(load(stores, runId, { ...replaying, verify: true }), replayed),
    timeline: (runId) => ifOwn(runId, timeline(stores, runId))
  }
})
