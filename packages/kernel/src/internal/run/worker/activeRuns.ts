import { Bulkhead, Deadline, type InvalidOptions } from "@seawall/core"
import * as Cause from "effect/Cause"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as FiberSet from "effect/FiberSet"
import type * as Scope from "effect/Scope"
import { messageOf } from "../../messageOf.ts"
import { makeHandovers } from "./handovers.ts"
import { isFinished } from "../log/controlState.ts"
import {
  drive,
  type DriveError,
  type DriveResult,
  type Engine,
  type CommitState,
  type RunLoopOptions
} from "./runLoop.ts"
import { commitBusOf } from "../log/commitBus.ts"
import type { Claim, Ownership } from "./ownership.ts"
import { type TakeoverDeferral, recover } from "./recovery.ts"
import type { RunState } from "../log/runState.ts"
import { isOutage } from "../log/storeHealth.ts"
import { makeAttemptMonitor } from "./attemptMonitor.ts"

/** A run that could not be driven, and when to try it again. */
export interface Backoff {
  readonly hold: CommitState
  readonly retryAt: number
  readonly delay: number
}

/** The runs that this process is driving. A run that waits is not among them. */
export interface ActiveRuns {
  /** Free places. Runs that callers drive by hand can take it below zero, and then queue. A closing crew has none. */
  readonly freeSlots: () => number
  readonly has: (runId: string) => boolean
  /** Whether a run's work is this process's to do. */
  readonly owns: (runId: string) => boolean
  readonly backoffs: ReadonlyMap<string, Backoff>
  /** Starts to drive a run in the background, unless that is already happening. `started` saves reading a new one back. */
  readonly launch: (runId: string, takeOver: boolean, started?: RunState) => void
  /** Drives a run as far as it goes from now. The caller can leave without stopping it. */
  readonly driveNow: (runId: string) => Effect.Effect<RunState, DriveError>
  /**
   * Begins no more attempts, and waits up to `millis` for those in progress and for the store to take their outcomes.
   * Closing the scope then interrupts the rest, and hands their runs over.
   */
  readonly drain: (millis: number) => Effect.Effect<void>
}

type Drive = Fiber.Fiber<DriveResult, DriveError>

/** `onVacancy` is called when putting a run down may leave something to launch. */
export const makeActiveRuns = Effect.fnUntraced(function* (
  engine: Engine,
  concurrency: number,
  share: Ownership | undefined,
  onSlotFreed: () => void
): Effect.fn.Return<ActiveRuns, InvalidOptions, Scope.Scope> {
  const { name } = engine.machine
  const local = commitBusOf(engine.stores.events)
  const clock = yield* Clock.Clock
  const active = new Map<string, Drive>()
  /** The takeovers that have been put off. They take no place until they are made. */
  const deferred = new Map<string, Drive>()
  const backoffs = new Map<string, Backoff>()
  // Where runs change hands, an outcome in hand must be committed before the next owner takes its attempt as cut off.
  const longestForStore = share === undefined ? 30_000 : 2000

  yield* Effect.acquireRelease(
    Effect.sync(() => local.health.workers++),
    () => Effect.sync(() => local.health.workers--)
  )
  // This is closed after the drives, each of which starts its run's handover as soon as its handler has stopped.
  const handovers = yield* makeHandovers(engine)
  const monitor = yield* makeAttemptMonitor(engine.stores, share !== undefined)
  const bulkhead = yield* Bulkhead.make({ name, maxConcurrent: concurrency, maxQueue: Number.MAX_SAFE_INTEGER })
  const fork = yield* Deadline.detach(FiberSet.makeRuntime<never>())

  const stopListening = local.listen("kernel", name, ({ id, status }) => {
    if (status === "cancelled" && active.has(id)) monitor.cancelled(id)
  })
  yield* Effect.addFinalizer(() => Effect.sync(stopListening))

  const afterFailure = (
    runId: string,
    hold: CommitState,
    earlier: Backoff | undefined,
    cause: Cause.Cause<DriveError>
  ): void => {
    const error = cause.reasons.find(Cause.isFailReason)?.error
    if (error?._tag === "RunNotFound") return
    if (error?._tag === "AppendRefused") return void fork(Effect.logWarning(error.message))
    if (monitor.isClosing() || Cause.hasInterruptsOnly(cause)) return handovers.start(runId, hold)
    if (hold.outcome === undefined && share?.owns(runId) === false) return
    const delay = Math.min(2 * (earlier?.delay ?? 500), error?._tag === "RunStoreError" ? longestForStore : 3_600_000)
    backoffs.set(runId, { hold, delay, retryAt: clock.currentTimeMillisUnsafe() + delay })
    if (error?._tag === "RunStoreError" && isOutage(error)) fork(local.health.met(error))
    else if (earlier === undefined)
      fork(Effect.logError(`Run ${JSON.stringify(runId)} cannot go on for now. ${messageOf(Cause.squash(cause))}`))
  }

  const defer = (runId: string, deferral: TakeoverDeferral): void => {
    if (deferred.has(runId)) return
    const { workSeq } = deferral
    const fiber = fork(
      recover(deferral, {
        current: () => active.get(runId),
        launch: (onCommit) => launch(runId, true, { deferred: { workSeq, onCommit } })
      })
    )
    deferred.set(runId, fiber)
    fiber.addObserver(() => deferred.delete(runId))
  }

  const launch = (
    runId: string,
    takeOver: boolean,
    given: Partial<Pick<RunLoopOptions, "known" | "deferred">> = {}
  ): Drive => {
    const running = active.get(runId)
    if (running !== undefined) return running
    const earlier = backoffs.get(runId)
    backoffs.delete(runId)
    const hold = earlier?.hold ?? {
      takeOver,
      workSeq: undefined,
      attempt: undefined,
      outcome: undefined,
      unconfirmedCommits: []
    }
    // With no outcome in hand there is nothing to protect, so the run is taken up as it now stands.
    if (hold.outcome === undefined)
      Object.assign(hold, { workSeq: undefined, attempt: undefined, takeOver: hold.takeOver || takeOver })

    const known = earlier === undefined && given.known?.machine === engine.machine ? given.known : undefined
    const driveWith = (claim?: Claim) => drive(engine, runId, { hold, claim, monitor, known, deferred: given.deferred })
    const claimed = share === undefined ? driveWith() : Effect.scoped(Effect.flatMap(share.claim(runId), driveWith))
    const work = Effect.catchTag(bulkhead.execute(claimed), "BulkheadFull", () => Effect.interrupt)
    // Yielding first keeps a run's work off the stack of the commit that woke it, and lets it be listed before it acts.
    const fiber = fork(Effect.andThen(Effect.yieldNow, work))
    active.set(runId, fiber)
    fiber.addObserver((exit) => {
      const wasFull = active.size >= concurrency
      active.delete(runId)
      monitor.forget(runId)
      if (Exit.isFailure(exit)) afterFailure(runId, hold, earlier, exit.cause)
      else if (exit.value.deferral !== undefined) defer(runId, exit.value.deferral)
      // Its claim lapsed before it could take over, and the look at the share that followed passed over it as in hand.
      else if (hold.takeOver && share?.owns(runId) === true) share.shardsAcquired.openUnsafe()
      if (wasFull || Exit.isFailure(exit) || !isFinished(exit.value.run.control)) onSlotFreed()
    })
    return fiber
  }

  return {
    freeSlots: () => (monitor.isClosing() ? 0 : concurrency - active.size),
    has: (runId) => active.has(runId),
    owns: (runId) => share?.owns(runId) ?? true,
    backoffs,
    launch: (runId, takeOver, known) => void launch(runId, takeOver, { known }),
    driveNow: Effect.fnUntraced(function* (runId) {
      // One that is under way may already have looked for what the caller has just sent.
      const running = active.get(runId)
      if (running !== undefined) yield* Fiber.join(running)
      const driven = yield* Fiber.join(launch(runId, share?.mayRecoverOrphans() ?? true))
      const later = driven.deferral && deferred.get(runId)
      return later === undefined ? driven.run : (yield* Fiber.join(later)).run
    }),
    drain: (millis) =>
      Effect.suspend(() => {
        monitor.close()
        for (const [runId, { hold }] of backoffs) handovers.start(runId, hold)
        backoffs.clear()
        if (millis === 0) return Effect.void
        const ended = Effect.andThen(Fiber.awaitAll([...active.values()]), handovers.awaitAll)
        return Effect.asVoid(Effect.timeoutOption(ended, millis))
      })
  }
})
