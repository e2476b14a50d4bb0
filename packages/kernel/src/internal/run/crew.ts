import { Bulkhead, Deadline, type InvalidOptions } from "@seawall/core"
import * as Cause from "effect/Cause"
import * as Clock from "effect/Clock"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as FiberSet from "effect/FiberSet"
import type * as Scope from "effect/Scope"
import { messageOf } from "../messageOf.ts"
import { isFinished } from "./control.ts"
import { drive, type DriveError, type Engine, type Hold } from "./drive.ts"
import { localOf } from "./local.ts"
import type { Claim, Share } from "./placement.ts"
import type { Run } from "./run.ts"

/** A run that could not be driven, and when to try it again. */
export interface Setback {
  readonly hold: Hold
  readonly retryAt: number
  readonly delay: number
}

/** The runs that this process is driving. A run that waits is not among them. */
export interface Crew {
  /** Free places. Runs that callers drive by hand can take it below zero, and then queue. */
  readonly room: () => number
  readonly has: (runId: string) => boolean
  /** Whether a run's work is this process's to do. */
  readonly owns: (runId: string) => boolean
  readonly setbacks: ReadonlyMap<string, Setback>
  /** Starts to drive a run in the background, unless that is already happening. `started` saves reading a new one back. */
  readonly launch: (runId: string, takeOver: boolean, started?: Run) => Fiber.Fiber<Run, DriveError>
  /** Drives a run as far as it goes from now. The caller can leave without stopping it. */
  readonly driveNow: (runId: string) => Effect.Effect<Run, DriveError>
}

/** `onVacancy` is called when putting a run down may leave something to launch. */
export const makeCrew = Effect.fnUntraced(function* (
  engine: Engine,
  concurrency: number,
  share: Share | undefined,
  onVacancy: () => void
): Effect.fn.Return<Crew, InvalidOptions, Scope.Scope> {
  const { name } = engine.machine
  const clock = yield* Clock.Clock
  const bulkhead = yield* Bulkhead.make({ name, maxConcurrent: concurrency, maxQueue: Number.MAX_SAFE_INTEGER })
  const fork = yield* Deadline.detach(FiberSet.makeRuntime<never>())
  const active = new Map<
    string,
    { readonly fiber: Fiber.Fiber<Run, DriveError>; readonly cancelled: Deferred.Deferred<void> }
  >()
  const setbacks = new Map<string, Setback>()
  // Where runs change hands, an outcome in hand must be committed before the next owner takes its attempt as cut off.
  const longestForStore = share === undefined ? 30_000 : 2000

  const stopListening = localOf(engine.stores.events).listen("kernel", name, ({ id, status }) => {
    const cancelled = status === "cancelled" ? active.get(id)?.cancelled : undefined
    if (cancelled !== undefined) Deferred.doneUnsafe(cancelled, Exit.void)
  })
  yield* Effect.addFinalizer(() => Effect.sync(stopListening))

  const afterFailure = (
    runId: string,
    hold: Hold,
    earlier: Setback | undefined,
    cause: Cause.Cause<DriveError>
  ): void => {
    const error = cause.reasons.find(Cause.isFailReason)?.error
    if (error?._tag === "RunNotFound" || Cause.hasInterruptsOnly(cause)) return
    if (error?._tag === "AppendRefused") return void fork(Effect.logWarning(error.message))
    if (hold.outcome === undefined && share?.owns(runId) === false) return
    const delay = Math.min(2 * (earlier?.delay ?? 500), error?._tag === "RunStoreError" ? longestForStore : 3_600_000)
    setbacks.set(runId, { hold, delay, retryAt: clock.currentTimeMillisUnsafe() + delay })
    if (earlier === undefined)
      fork(Effect.logError(`Run ${JSON.stringify(runId)} cannot go on for now. ${messageOf(Cause.squash(cause))}`))
  }

  const launch = (runId: string, takeOver: boolean, started?: Run): Fiber.Fiber<Run, DriveError> => {
    const running = active.get(runId)
    if (running !== undefined) return running.fiber
    const earlier = setbacks.get(runId)
    setbacks.delete(runId)
    const hold = earlier?.hold ?? { takeOver, workSeq: undefined, outcome: undefined, unsure: [] }
    // With no outcome in hand there is nothing to protect, so the run is taken up as it now stands.
    if (hold.outcome === undefined) Object.assign(hold, { workSeq: undefined, takeOver: hold.takeOver || takeOver })

    const cancelled = Deferred.makeUnsafe<void>()
    const known = earlier === undefined && started?.machine === engine.machine ? started : undefined
    const driveWith = (claim?: Claim) => drive(engine, runId, { hold, cancelled, claim, known })
    const claimed = share === undefined ? driveWith() : Effect.scoped(Effect.flatMap(share.claim(runId), driveWith))
    const work = Effect.catchTag(bulkhead.execute(claimed), "BulkheadFull", () => Effect.interrupt)
    // Yielding first keeps a run's work off the stack of the commit that woke it, and lets it be listed before it acts.
    const fiber = fork(Effect.andThen(Effect.yieldNow, work))
    active.set(runId, { fiber, cancelled })
    fiber.addObserver((exit) => {
      const wasFull = active.size >= concurrency
      active.delete(runId)
      if (Exit.isFailure(exit)) afterFailure(runId, hold, earlier, exit.cause)
      // Its claim lapsed before it could take over, and the look at the share that followed passed over it as in hand.
      else if (hold.takeOver && share?.owns(runId) === true) share.grown.openUnsafe()
      if (wasFull || Exit.isFailure(exit) || !isFinished(exit.value.control)) onVacancy()
    })
    return fiber
  }

  return {
    room: () => concurrency - active.size,
    has: (runId) => active.has(runId),
    owns: (runId) => share?.owns(runId) ?? true,
    setbacks,
    launch,
    driveNow: Effect.fnUntraced(function* (runId) {
      // One that is under way may already have looked for what the caller has just sent.
      const running = active.get(runId)
      if (running !== undefined) yield* Fiber.join(running.fiber)
      return yield* Fiber.join(launch(runId, share?.mayTakeOver() ?? true))
    })
  }
})
