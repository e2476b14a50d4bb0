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
 * Runs one of several callbacks. Waking a fiber runs its observers, which can throw. That must not cost the others
 * their turn, so the error is thrown again from a microtask, where the runtime reports it as uncaught.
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

/** Runs an action at once, with the `AsyncLocalStorage` values of some other place. */
export type RunInContext = (action: () => void) => void

const forkBare = Effect.runForkWith(Context.make(Scheduler.PreventSchedulerYield, true))
const parked = Effect.callback<never>(constVoid)

/**
 * Captures the present `AsyncLocalStorage` values, for work that is later started from someone else's callback. Effect
 * restores them for a fiber that it wakes, so a parked fiber carries them with no import from `node:`. It needs no
 * closing, since nothing but the result refers to it.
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
 * Starting, waking and interrupting a fiber all run it on the present stack. Lookups that depend on lookups would
 * overflow that stack, so a chain of them takes a break now and then.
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

/** Interrupts a call's attempts and waits for them. A defect in their clean-up reaches the caller, as it would unforked. */
export const stopAttempts = (attempts: ReadonlyArray<AnyFiber>): Effect.Effect<void> =>
  Fiber.interruptAll(attempts).pipe(
    Effect.andThen(Fiber.awaitAll(attempts)),
    Effect.flatMap((exits) => defectsOf(exits) ?? Effect.void)
  )
