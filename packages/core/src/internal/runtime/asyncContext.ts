/** Running code from a callback that serves many callers, such as the shared timer's. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import { constVoid } from "effect/Function"
import * as Scheduler from "effect/Scheduler"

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
  let carrier = forkBare(parked)
  return (action) => {
    carrier.addObserver(() => {
      carrier = forkBare(parked)
      action()
    })
    carrier.interruptUnsafe()
  }
}
