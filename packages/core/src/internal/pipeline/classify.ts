/** Decides what an attempt's exit means: its outcome, whether it can be retried, and how long to wait first. */
import * as Cause from "effect/Cause"
import * as Exit from "effect/Exit"
import { isRejection } from "../../Errors.ts"
import type { Classifier, Hooks, Outcome } from "../../Policy.ts"
import { CurrentDeadline } from "../deadline/context.ts"
import type { AnyFiber } from "../runtime/fibers.ts"
import { toMillis } from "../time/duration.ts"
import type { AnyExit, Call } from "./call.ts"
import { isCausedByStall, isLocalError, isLocalRejection } from "./localErrors.ts"

/** A policy's hooks, with the classifier of its composition where it has none of its own. */
export const inheritClassifier = <H extends Classifier>(own: H, shared: Classifier | undefined): H => ({
  ...own,
  classifyError: own.classifyError ?? shared?.classifyError,
  classifyResult: own.classifyResult ?? shared?.classifyResult
})

/** The typed error that ended an attempt, or undefined if there is none or the cause also has a defect. */
export const failureOf = <E>(cause: Cause.Cause<E>): Cause.Fail<E> | undefined =>
  Cause.hasDies(cause) ? undefined : cause.reasons.find(Cause.isFailReason)

const validOutcome = (outcome: Outcome | undefined, fallback: Outcome): Outcome => {
  if (outcome === undefined) return fallback
  if (outcome === "success" || outcome === "failure" || outcome === "neutral") return outcome
  throw new TypeError(`A classifier must return "success", "failure", "neutral" or undefined, not ${String(outcome)}`)
}

/** Classifies an attempt, for any stage running on `fiber`. It throws if the user's classifier does. */
export const classify = (exit: AnyExit, hooks: Classifier, call: Call, fiber: AnyFiber): Outcome => {
  if (Exit.isSuccess(exit)) {
    return validOutcome((call.options.classifyResult ?? hooks.classifyResult)?.(exit.value), "success")
  }
  const failure = failureOf(exit.cause)
  if (failure === undefined)
    return Cause.hasDies(exit.cause) || interruptedByOwnDeadline(call, fiber) ? "failure" : "neutral"
  const error = failure.error
  if (!isLocalError(error)) return validOutcome((call.options.classifyError ?? hooks.classifyError)?.(error), "failure")
  if (isRejection(error) || isWaitingLocally(call) || isCausedByStall(error)) return "neutral"
  return error._tag === "DeadlineExceeded" && error.inherited ? "neutral" : "failure"
}

/** Whether an interruption came from this call's own deadline or timeout, while the dependency had the attempt. */
const interruptedByOwnDeadline = (call: Call, fiber: AnyFiber): boolean => {
  const deadline = fiber.getRef(CurrentDeadline)
  return (
    deadline !== undefined &&
    deadline.expired &&
    !deadline.stalled &&
    deadline.owner === call.root &&
    !isWaitingLocally(call)
  )
}

const isWaitingLocally = (call: Call): boolean => call.waiting || call.options.waitingOnCaller?.() === true

/** Whether another attempt could do better. Defects and interruptions are final. */
export const isRetryable = (exit: AnyExit, outcome: Outcome, hooks: Hooks, call: Call): boolean => {
  if (Exit.isSuccess(exit)) {
    return (call.options.shouldRetryResult ?? hooks.shouldRetryResult)?.(exit.value) ?? outcome === "failure"
  }
  const failure = failureOf(exit.cause)
  if (failure === undefined) return false
  const { error } = failure
  return (
    (call.options.shouldRetryError ?? hooks.shouldRetryError)?.(error) ??
    (outcome === "failure" || isCausedByStall(error))
  )
}

/** Whether one of this process's policies rejected the attempt. */
export const wasRejected = (exit: AnyExit): boolean =>
  Exit.isFailure(exit) && isLocalRejection(failureOf(exit.cause)?.error)

/** The value or the typed error of an attempt. */
export const valueOrError = (exit: AnyExit): unknown =>
  Exit.isSuccess(exit) ? exit.value : failureOf(exit.cause)?.error

/** The retry-after hint of an attempt's value or error, in milliseconds, or 0 if it has none. */
export const retryAfterMillis = (exit: AnyExit, hooks: Pick<Hooks, "retryAfter">, call: Call): number => {
  if (Exit.isFailure(exit) && failureOf(exit.cause) === undefined) return 0
  const outcome = valueOrError(exit)
  const hooked = isLocalError(outcome) ? undefined : (call.options.retryAfter ?? hooks.retryAfter)?.(outcome)
  const hint = hooked ?? (Exit.isFailure(exit) && isRejection(outcome) ? outcome.retryAfter : undefined)
  if (hint === undefined) return 0
  // Hints come from the dependency, so a negative or unreadable one is ignored rather than fatal.
  const millis = toMillis(hint)
  return millis > 0 ? millis : 0
}
