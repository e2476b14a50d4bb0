/**
 * Recovers orphans, the attempts of a worker that crashed, and enforces the crash limit.
 *
 * Most orphans are recovered at once. But a crash orphans every attempt in the process, not just the one that caused it. So
 * runs that have been in several crashes are recovered one at a time, so that only the guilty run's count keeps rising.
 */
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Semaphore from "effect/Semaphore"
import type { LogEvent } from "../../../Runs.ts"
import { attemptsInFlight, type ControlState, type PendingAction } from "../log/controlState.ts"
import type { RunState } from "../log/runState.ts"
import type { RunDriver } from "./driver.ts"

export interface RecoveryRules {
  readonly driver: RunDriver
  /** With Infinity, crashes are not counted. */
  readonly maxCrashes: number
  /** How long an at-most-once attempt is left to its worker, which may be alive and draining. */
  readonly graceMillis: number
}

const crashesIfOrphaned = ({ crashes }: ControlState): number => (crashes?.count ?? 0) + 1

/** The event that follows an attempt which was released or orphaned. Only an orphan counts as a crash. */
export const recoveryEvent = (
  { driver, maxCrashes }: RecoveryRules,
  control: ControlState,
  { action, attempt, orphaned: released, unstarted }: PendingAction
): LogEvent => {
  const crashes = released === true || maxCrashes === Infinity ? 0 : crashesIfOrphaned(control)
  if (crashes >= maxCrashes) {
    const message =
      `Its worker died during the action ${action} ${crashes === 1 ? "once" : `${crashes} times`}, which reaches maxCrashes. ` +
      "If the handler is the cause, as when it runs out of memory, fix that and then retry the run."
    return { type: "Failed", cause: "crashes", message, recoverable: true }
  }
  const counted = crashes === 0 ? {} : { crashes }
  if (unstarted === true || !driver.isAtMostOnce(action))
    return { type: "AttemptStarted", action, attempt: attempt + 1, ...counted }
  const failure = { _tag: "OutcomeUnknown", message: "Its attempt was cut off." } as const
  return { type: "ActionFailed", action, failure, ...counted }
}

/** A recovery that has to wait. */
export interface RecoveryDeferral {
  /** The recovery is cancelled if a worker writes to the run in the meantime. */
  readonly workSeq: number
  readonly delay: number
  /** If the run is to be recovered alone, the longest time for which it holds up the next such run. */
  readonly isolateFor: number | undefined
}

const ISOLATE_AFTER_CRASHES = 2

/** What each further crash adds to the delay, so that runs with fewer crashes go first. */
const DELAY_PER_CRASH = 250

/** How long a run is isolated. This doubles with each further crash, in case the run is slow to cause one. */
const ISOLATION = { first: 5000, longest: 3_600_000 }

/** Returns undefined if the run's orphans can be recovered at once, or if it has none. */
export const deferralFor = (
  { driver, maxCrashes, graceMillis }: RecoveryRules,
  { control, head }: RunState,
  now: number
): RecoveryDeferral | undefined => {
  const attempts = attemptsInFlight(control)
  if (attempts.length === 0 || control.undelivered !== undefined || now >= (control.deadline ?? Infinity))
    return undefined

  // Recovering an at-most-once attempt loses its outcome, so a worker that may be draining gets time to commit that.
  const atMostOnce = attempts.some(({ action }) => driver.isAtMostOnce(action))
  const grace = atMostOnce ? Math.min(Math.max(0, head.time + graceMillis - now), graceMillis) : 0

  const crashes = crashesIfOrphaned(control)
  const further = crashes - Math.min(ISOLATE_AFTER_CRASHES, maxCrashes - 1)
  const { workSeq } = control
  if (maxCrashes === Infinity || crashes >= maxCrashes || further < 0) {
    return grace > 0 ? { workSeq, delay: grace, isolateFor: undefined } : undefined
  }
  // The last attempt before the limit gets the longest isolation, so that another run's crash does not fail this run.
  const isolateFor = crashes === maxCrashes - 1 ? Infinity : ISOLATION.first * 2 ** further
  return { workSeq, delay: grace + DELAY_PER_CRASH * further, isolateFor: Math.min(isolateFor, ISOLATION.longest) }
}

/** What a deferred recovery needs from the worker. */
interface RecoveryHooks<A, E> {
  /** The fiber that is driving the run, if there is one. */
  readonly current: () => Fiber.Fiber<unknown, unknown> | undefined
  /** Starts the drive that recovers the run. That drive calls `onCommit` after each of its commits. */
  readonly launch: (onCommit: (control: ControlState) => void) => Fiber.Fiber<A, E>
}

/** Held while a run is isolated. A crash ends every kernel in the process, so all kernels share this lock. */
const isolationLock = Semaphore.makeUnsafe(1)

/** Holds the lock until the run's crash count clears, its drive ends, or `millis` have passed since its first commit. */
const launchIsolated = Effect.fnUntraced(function* <A, E>({ current, launch }: RecoveryHooks<A, E>, millis: number) {
  if (current() !== undefined) return undefined
  const [began, cleared] = [Deferred.makeUnsafe<void>(), Deferred.makeUnsafe<void>()]
  const fiber = launch(({ crashes }) => {
    Deferred.doneUnsafe(began, Exit.void)
    if (crashes === undefined) Deferred.doneUnsafe(cleared, Exit.void)
  })
  const isolation = Effect.andThen(Deferred.await(began), Effect.timeoutOption(Deferred.await(cleared), millis))
  yield* Effect.raceFirst(Fiber.await(fiber), isolation)
  return fiber
}, isolationLock.withPermits(1))

/** Waits as the deferral requires, and then drives the run. */
export const recoverLater = Effect.fnUntraced(function* <A, E>(
  { delay, isolateFor }: RecoveryDeferral,
  hooks: RecoveryHooks<A, E>
): Effect.fn.Return<A, E> {
  if (delay > 0) yield* Effect.sleep(delay)
  while (true) {
    const other = hooks.current()
    if (other !== undefined) yield* Fiber.await(other)
    else {
      const fiber = isolateFor === undefined ? hooks.launch(() => {}) : yield* launchIsolated(hooks, isolateFor)
      if (fiber !== undefined) return yield* Fiber.join(fiber)
    }
  }
})
