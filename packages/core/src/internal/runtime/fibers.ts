/**
 * Helpers that work on fibers directly. Seawall's reliance on fiber behaviour that Effect does not declare is gathered
 * here, so look here first when a new version of Effect breaks something.
 */
import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import { constVoid } from "effect/Function"
import * as Scheduler from "effect/Scheduler"

export type AnyFiber = Fiber.Fiber<unknown, unknown>

/**
 * Runs one of several callbacks. Waking a fiber runs its observers, which can throw. That must not stop the other
 * callbacks, so the error is thrown again from a microtask, where the runtime reports it as uncaught.
 */
export const runIsolated = (callback: () => void): void => {
  try {
    callback()
  } catch (error) {
    queueMicrotask(() => {
      throw error
    })
  }
}

/** Runs an action at once, with `AsyncLocalStorage` values that were captured earlier. */
export type RunInContext = (action: () => void) => void

const forkBare = Effect.runForkWith(Context.make(Scheduler.PreventSchedulerYield, true))
const parked = Effect.callback<never>(constVoid)

/**
 * Captures the current `AsyncLocalStorage` values, for work that is later started from a shared callback, such as a
 * timer's. Effect restores the values for a fiber that it wakes, so a parked fiber carries them with no import from
 * `node:`. The fiber needs no clean-up, since only the returned function refers to it.
 */
export const captureAsyncContext = (): RunInContext => {
  let parkedFiber = forkBare(parked)
  return (action) => {
    parkedFiber.addObserver(() => {
      parkedFiber = forkBare(parked)
      action()
    })
    parkedFiber.interruptUnsafe()
  }
}

/**
 * Starting, waking and interrupting a fiber all run it on the current call stack. A long chain of lookups that depend
 * on lookups would overflow the stack, so at this depth the chain continues on the next tick.
 */
const MAX_DEPTH = 32

let depth = 0

const withDepth = <A>(action: () => A): A => {
  depth++
  try {
    return action()
  } finally {
    depth--
  }
}

/** Runs `action` now, or on the fiber's next tick if the stack is deep. */
export const runOrDefer = (fiber: AnyFiber, action: () => void): void =>
  depth < MAX_DEPTH ? withDepth(action) : fiber.currentDispatcher.scheduleTask(action, 0)

/** Forks an effect, which starts now, or on the next tick if the stack is deep. */
export const forkOrDefer = <A, E>(context: Context.Context<never>, effect: Effect.Effect<A, E>): Fiber.Fiber<A, E> =>
  withDepth(() => Effect.runForkWith(context)(depth <= MAX_DEPTH ? effect : Effect.andThen(Effect.yieldNow, effect)))

/** The defects in some exits, as an effect that dies with them, or undefined if there are none. */
export const defectsOf = (exits: ReadonlyArray<Exit.Exit<unknown, unknown>>): Effect.Effect<never> | undefined => {
  const defects = exits.flatMap((exit) => (Exit.isFailure(exit) ? exit.cause.reasons.filter(Cause.isDieReason) : []))
  return defects.length === 0 ? undefined : Effect.failCause(Cause.fromReasons<never>(defects))
}

/** Interrupts a call's attempts and awaits them. A defect in their clean-up reaches the caller, as without a fork. */
export const stopAttempts = (attempts: ReadonlyArray<AnyFiber>): Effect.Effect<void> =>
  Fiber.interruptAll(attempts).pipe(
    Effect.andThen(Fiber.awaitAll(attempts)),
    Effect.flatMap((exits) => defectsOf(exits) ?? Effect.void)
  )

/**
 * The error of work that failed by itself after it was interrupted, as uninterruptible work can, unless `ignore`
 * matches it. Effect puts such an error before the interruption in the cause, and a finalizer's error after it. A value
 * cannot be recovered in this way, because Effect drops it.
 */
export const ownFailure = (
  { reasons }: Cause.Cause<unknown>,
  ignore: (error: unknown) => boolean
): Effect.Effect<never, unknown> | undefined => {
  const [first] = reasons
  if (first === undefined || !Cause.isFailReason(first) || ignore(first.error)) return undefined
  return Effect.failCause(Cause.fromReasons(reasons.filter(Cause.isFailReason)))
}
