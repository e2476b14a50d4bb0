/**
 * When an attempt that seems to be cut off is taken over. Mostly that is at once. But a crash cuts off every attempt in
 * the process, so the runs that have been in several are recovered one at a time: then only the run that causes the
 * crashes goes on counting them.
 */
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Semaphore from "effect/Semaphore"
import type { EngineContext } from "../reducer/decisionBatch.ts"
import { attemptInProgress, type ControlState, crashesIfOrphaned } from "../log/controlState.ts"
import type { RunState } from "../log/runState.ts"

export interface RecoveryRules extends EngineContext {
  /** How long another worker's at-most-once attempt is given to end, in milliseconds. */
  readonly graceMillis: number
}

/** A takeover that has to wait. */
export interface TakeoverDeferral {
  /** The takeover is called off if a worker writes to the run in the meantime. */
  readonly workSeq: number
  readonly delay: number
  /** If the run is to be recovered alone, for how long at most it keeps the next one waiting. */
  readonly isolateFor: number | undefined
}

/** After how many crashes a run is recovered alone. */
const SUSPECT_AFTER = 2

/** What each further crash adds to the delay, so that the runs with fewer go first. */
const DELAY_PER_CRASH = 250

/** How long a run is left alone. It doubles with each further crash, in case the run takes long to cause one. */
const ISOLATION = { first: 5000, longest: 3_600_000 }

/** How the takeover of a run's attempt is to be put off, if it is. */
export const deferralFor = (
  rules: RecoveryRules,
  { control, head }: RunState,
  now: number
): TakeoverDeferral | undefined => {
  const { machine, maxCrashes, graceMillis } = rules
  const attempt = attemptInProgress(control)
  if (attempt === undefined || control.undelivered !== undefined || now >= (control.deadline ?? Infinity))
    return undefined

  // Its worker may be alive and draining, and to take the attempt over is to lose its outcome.
  const atMostOnce = machine.actions.get(attempt.action)?.atMostOnce === true
  const grace = atMostOnce ? Math.min(Math.max(0, head.time + graceMillis - now), graceMillis) : 0

  const crashes = crashesIfOrphaned(control)
  const beyond = crashes - Math.min(SUSPECT_AFTER, maxCrashes - 1)
  const { workSeq } = control
  if (maxCrashes === Infinity || crashes >= maxCrashes || beyond < 0) {
    return grace > 0 ? { workSeq, delay: grace, isolateFor: undefined } : undefined
  }
  // No run is failed for a crash unless it was alone, or had been for the longest time.
  const isolateFor = crashes === maxCrashes - 1 ? Infinity : ISOLATION.first * 2 ** beyond
  return { workSeq, delay: grace + DELAY_PER_CRASH * beyond, isolateFor: Math.min(isolateFor, ISOLATION.longest) }
}

/** What a deferred takeover needs of the worker. */
export interface TakeoverHooks<A, E> {
  /** The drive of the run that is under way, if one is. */
  readonly current: () => Fiber.Fiber<unknown, unknown> | undefined
  /** Starts the drive that takes over. It calls `onCommit` after each of its turns. */
  readonly launch: (onCommit: (control: ControlState) => void) => Fiber.Fiber<A, E>
}

/** Held by the run that is being recovered alone. A crash ends every kernel in the process, so they all share it. */
const alone = Semaphore.makeUnsafe(1)

/** Returns once the run is over its crashes or has had its time. That time counts from when it has a place. */
const launchAlone = Effect.fnUntraced(function* <A, E>({ current, launch }: TakeoverHooks<A, E>, millis: number) {
  if (current() !== undefined) return undefined
  const [began, cleared] = [Deferred.makeUnsafe<void>(), Deferred.makeUnsafe<void>()]
  const fiber = launch(({ crashes }) => {
    Deferred.doneUnsafe(began, Exit.void)
    if (crashes === undefined) Deferred.doneUnsafe(cleared, Exit.void)
  })
  const hadItsTime = Effect.andThen(Deferred.await(began), Effect.timeoutOption(Deferred.await(cleared), millis))
  yield* Effect.raceFirst(Fiber.await(fiber), hadItsTime)
  return fiber
}, alone.withPermits(1))

/** Makes a takeover when its deferral allows, and returns what its drive does. */
export const recover = Effect.fnUntraced(function* <A, E>(
  { delay, isolateFor }: TakeoverDeferral,
  takeover: TakeoverHooks<A, E>
): Effect.fn.Return<A, E> {
  if (delay > 0) yield* Effect.sleep(delay)
  while (true) {
    const other = takeover.current()
    if (other !== undefined) yield* Fiber.await(other)
    else {
      const fiber = isolateFor === undefined ? takeover.launch(() => {}) : yield* launchAlone(takeover, isolateFor)
      if (fiber !== undefined) return yield* Fiber.join(fiber)
    }
  }
})
