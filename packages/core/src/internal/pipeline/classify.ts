import * as Cause from "effect/Cause"
import * as Exit from "effect/Exit"
import { isRejection, isResilienceError } from "../../Errors.ts"
import { CurrentFrame } from "../time/deadline.ts"
import { toMillis } from "../time/duration.ts"
import type { AnyFiber } from "../time/timers.ts"
import type { AnyExit, Call } from "./call.ts"
import type { Classifier, Hooks, Outcome } from "./hooks.ts"

/** The typed error that ended an attempt. A defect hides it. */
const failureOf = (cause: Cause.Cause<unknown>): Cause.Fail<unknown> | undefined =>
  Cause.hasDies(cause) ? undefined : cause.reasons.find(Cause.isFailReason)

const checked = (outcome: Outcome | undefined, fallback: Outcome): Outcome => {
  if (outcome === undefined) return fallback
  if (outcome === "success" || outcome === "failure" || outcome === "neutral") return outcome
  throw new TypeError(`A classifier must return "success", "failure", "neutral" or undefined, not ${String(outcome)}`)
}

/** The one classification of an attempt, for a stage running on `fiber`. It throws if the user's classifier does. */
export const classify = (exit: AnyExit, hooks: Classifier, call: Call, fiber: AnyFiber): Outcome => {
  if (Exit.isSuccess(exit)) {
    return checked((call.options.classifyResult ?? hooks.classifyResult)?.(exit.value), "success")
  }
  const failure = failureOf(exit.cause)
  if (failure === undefined) return Cause.hasDies(exit.cause) || cutByOwnClock(call, fiber) ? "failure" : "neutral"
  const error = failure.error
  if (!isResilienceError(error)) return checked((call.options.classifyError ?? hooks.classifyError)?.(error), "failure")
  if (isRejection(error) || heldUpLocally(call)) return "neutral"
  return error._tag === "DeadlineExceeded" && error.inherited ? "neutral" : "failure"
}

/** Whether an interruption came from this call's own deadline or timeout, while the dependency had the attempt. */
const cutByOwnClock = (call: Call, fiber: AnyFiber): boolean => {
  const frame = fiber.getRef(CurrentFrame)
  return frame !== undefined && frame.fired && frame.owner === call.root && !heldUpLocally(call)
}

const heldUpLocally = (call: Call): boolean => call.waiting || call.options.waitingOnCaller?.() === true

/** Whether another attempt could do better. Defects and interruptions are final. */
export const isRepeatable = (exit: AnyExit, outcome: Outcome, hooks: Hooks, call: Call): boolean => {
  if (Exit.isSuccess(exit)) {
    return (call.options.shouldRetryResult ?? hooks.shouldRetryResult)?.(exit.value) ?? outcome === "failure"
  }
  const failure = failureOf(exit.cause)
  if (failure === undefined) return false
  return (call.options.shouldRetryError ?? hooks.shouldRetryError)?.(failure.error) ?? outcome === "failure"
}

/** Whether a local policy refused the attempt. */
export const wasRejected = (exit: AnyExit): boolean => Exit.isFailure(exit) && isRejection(failureOf(exit.cause)?.error)

/** The value or the typed error of an attempt. */
export const valueOrError = (exit: AnyExit): unknown =>
  Exit.isSuccess(exit) ? exit.value : failureOf(exit.cause)?.error

/** The milliseconds that an attempt's outcome asks callers to wait, or 0 if it does not say. */
export const retryAfterMillis = (exit: AnyExit, hooks: Pick<Hooks, "retryAfter">, call: Call): number => {
  if (Exit.isFailure(exit) && failureOf(exit.cause) === undefined) return 0
  const outcome = valueOrError(exit)
  const hint = isResilienceError(outcome)
    ? isRejection(outcome) && outcome.retryAfter
    : (call.options.retryAfter ?? hooks.retryAfter)?.(outcome)
  // Hints come from the dependency, so a negative or unreadable one is ignored rather than fatal.
  const millis = toMillis(hint)
  return millis > 0 ? millis : 0
}
