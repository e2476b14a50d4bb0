/** Runs one fiber for each run that this worker is driving, within its concurrency, and backs off when a drive fails. */
import { Bulkhead, Deadline, type InvalidOptions } from "@seawall/core"
import * as Cause from "effect/Cause"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as FiberSet from "effect/FiberSet"
import type * as Scope from "effect/Scope"
import { messageOf } from "../../messageOf.ts"
import { isFinished } from "../log/controlState.ts"
import type { RunState } from "../log/runState.ts"
import { isOutage } from "../log/storeHealth.ts"
import { makeAttemptMonitor } from "./attemptMonitor.ts"
import { CommitState } from "./commitState.ts"
import { makeHandovers } from "./handovers.ts"
import type { DriveError } from "./ownership.ts"
import { type RecoveryDeferral, recoverLater } from "./recovery.ts"
import { drive, type DriveOptions, type DriveResult, type WorkerContext } from "./runLoop.ts"

/** A run that is blocked, such as on a sleep or a signal, is not active and takes no memory here. */
export interface ActiveRuns {
  /** Negative while drives from `driveNow` or a deferred recovery wait for a slot. Zero once the worker is closing. */
  readonly freeSlots: () => number
  readonly has: (runId: string) => boolean
  /** Whether the last drive of a run failed, and the run is waiting to be tried again. */
  readonly isBackingOff: (runId: string) => boolean
  /** Launches the runs whose backoff has ended, while slots are free. Returns when the next backoff ends. */
  readonly launchAfterBackoff: (now: number) => number
  /** Starts to drive a run in the background, unless it is active. `newRun` saves loading a run that was just started. */
  readonly launch: (runId: string, recoverOrphans: boolean, newRun?: RunState) => void
  /** Drives a run until it waits or ends. Interrupting the caller does not stop the run. */
  readonly driveNow: (runId: string) => Effect.Effect<RunState, DriveError>
  /**
   * Starts no more attempts, and waits up to `millis` for those in flight to end and be committed. Closing the scope then
   * interrupts the rest, and hands their runs over.
   */
  readonly drain: (millis: number) => Effect.Effect<void>
}

interface FailedDrive {
  readonly commits: CommitState
  readonly retryAt: number
  readonly delay: number
}

type DriveFiber = Fiber.Fiber<DriveResult, DriveError>

/** `onSlotFreed` is called when the end of a drive may let the poller launch something. */
export const makeActiveRuns = Effect.fnUntraced(function* (
  worker: WorkerContext,
  concurrency: number,
  onSlotFreed: () => void
): Effect.fn.Return<ActiveRuns, InvalidOptions, Scope.Scope> {
  const { stores, driver, ownership } = worker
  const { bus } = stores
  const clock = yield* Clock.Clock
  const active = new Map<string, DriveFiber>()
  /** The deferred recoveries. They take no slot while they wait. */
  const recoveries = new Map<string, DriveFiber>()
  const backingOff = new Map<string, FailedDrive>()
  // In a cluster, an outcome must be committed before the run's next owner treats its attempt as an orphan.
  const maxStoreBackoff = ownership.clustered ? 2000 : 30_000

  // These close in reverse order. Each interrupted drive starts a handover, and the monitor stops before those are awaited.
  const handovers = yield* makeHandovers(worker)
  const monitor = yield* makeAttemptMonitor(stores, ownership.clustered)
  const bulkhead = yield* Bulkhead.make({
    name: driver.kernel,
    maxConcurrent: concurrency,
    maxQueue: Number.MAX_SAFE_INTEGER
  })
  const fork = yield* Deadline.detach(FiberSet.makeRuntime<never>())

  const stopListening = bus.listen("kernel", driver.kernel, ({ id, status }) => {
    if (status === "cancelled" && active.has(id)) monitor.cancelled(id)
  })
  yield* Effect.addFinalizer(() => Effect.sync(stopListening))

  const freeSlots = () => (monitor.isClosing() ? 0 : concurrency - active.size)

  const onFailure = (runId: string, commits: CommitState, cause: Cause.Cause<DriveError>, earlier?: FailedDrive) => {
    const error = cause.reasons.find(Cause.isFailReason)?.error
    if (error?._tag === "RunNotFound") return
    if (error?._tag === "AppendRefused") return void fork(Effect.logWarning(error.message))
    if (monitor.isClosing() || Cause.hasInterruptsOnly(cause)) return handovers.start(runId, commits)
    if (!commits.hasOutcomes && !ownership.owns(runId)) return
    const delay = Math.min(2 * (earlier?.delay ?? 500), error?._tag === "RunStoreError" ? maxStoreBackoff : 3_600_000)
    backingOff.set(runId, { commits, delay, retryAt: clock.currentTimeMillisUnsafe() + delay })
    if (error?._tag === "RunStoreError" && isOutage(error)) fork(bus.health.recordOutage(error))
    else if (earlier === undefined)
      fork(Effect.logError(`Run ${JSON.stringify(runId)} cannot go on for now. ${messageOf(Cause.squash(cause))}`))
  }

  const deferRecovery = (runId: string, deferral: RecoveryDeferral): void => {
    if (recoveries.has(runId)) return
    const fiber = fork(
      recoverLater(deferral, {
        current: () => active.get(runId),
        launch: (onCommit) => launch(runId, true, { recovery: { workSeq: deferral.workSeq, onCommit } })
      })
    )
    recoveries.set(runId, fiber)
    fiber.addObserver(() => recoveries.delete(runId))
  }

  const launch = (runId: string, recoverOrphans: boolean, given?: Pick<DriveOptions, "newRun" | "recovery">) => {
    const running = active.get(runId)
    if (running !== undefined) return running
    const earlier = backingOff.get(runId)
    backingOff.delete(runId)
    earlier?.commits.relaunched(recoverOrphans)
    const commits = earlier?.commits ?? new CommitState(recoverOrphans)

    const newRun = earlier === undefined && given?.newRun && driver.canReuse(given.newRun) ? given.newRun : undefined
    const claimed = ownership.withClaim(runId, (claim) =>
      drive(worker, runId, { commits, claim, monitor, newRun, recovery: given?.recovery })
    )
    const work = Effect.catchTag(bulkhead.execute(claimed), "BulkheadFull", () => Effect.interrupt)
    // Yield first, so that the drive does not run on the stack of the commit that woke it, or before it is in `active`.
    const fiber: DriveFiber = fork(Effect.andThen(Effect.yieldNow, work))
    active.set(runId, fiber)
    fiber.addObserver((exit) => {
      const wasFull = active.size >= concurrency
      active.delete(runId)
      monitor.forget(runId)
      if (Exit.isFailure(exit)) onFailure(runId, commits, exit.cause, earlier)
      else if (exit.value.deferral !== undefined) deferRecovery(runId, exit.value.deferral)
      // The run was lost and regained before it was recovered, and the orphan scan skipped it as active. Scan again.
      else if (commits.recoverOrphans && ownership.owns(runId)) ownership.scanNeeded.openUnsafe()
      if (wasFull || Exit.isFailure(exit) || !isFinished(exit.value.run.control)) onSlotFreed()
    })
    return fiber
  }

  return {
    freeSlots,
    has: (runId) => active.has(runId),
    isBackingOff: (runId) => backingOff.has(runId),
    launchAfterBackoff: (now) => {
      let next = Infinity
      for (const [runId, { retryAt }] of backingOff) {
        if (retryAt > now) next = Math.min(next, retryAt)
        else if (freeSlots() > 0) launch(runId, false)
      }
      return next
    },
    launch: (runId, recoverOrphans, newRun) => void launch(runId, recoverOrphans, { newRun }),
    driveNow: Effect.fnUntraced(function* (runId) {
      // A drive in progress may have loaded the run before the caller's latest request, so a new drive follows it.
      const running = active.get(runId)
      if (running !== undefined) yield* Fiber.join(running)
      const result = yield* Fiber.join(launch(runId, ownership.mayRecoverOrphans()))
      const recovery = result.deferral && recoveries.get(runId)
      return recovery === undefined ? result.run : (yield* Fiber.join(recovery)).run
    }),
    drain: (millis) =>
      Effect.suspend(() => {
        monitor.close()
        for (const [runId, { commits }] of backingOff) handovers.start(runId, commits)
        backingOff.clear()
        if (millis === 0) return Effect.void
        const ended = Effect.andThen(Fiber.awaitAll([...active.values()]), handovers.awaitAll)
        return Effect.asVoid(Effect.timeoutOption(ended, millis))
      })
  }
})
