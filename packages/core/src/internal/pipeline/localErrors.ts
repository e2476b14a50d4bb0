/** Makes the errors that policies raise, and distinguishes them from those that a remote service sent. */
import * as Predicate from "effect/Predicate"
import type * as Schema from "effect/Schema"
import { isRejection, isResilienceError, type Rejection, type ResilienceError } from "../../Errors.ts"

const trusted: Schema.MakeOptions = { disableChecks: true }

// The symbol is registered, so that two copies of this package in one process recognise each other's errors. The
// property is not enumerable, so a copy of an error lacks it. A WeakSet would double the cost of a rejection.
const RAISED = Symbol.for("seawall/raised")
const mark: PropertyDescriptor = { value: true }

/** Whether a policy in this process made the error, rather than it being decoded, copied or built by hand. */
const isLocallyRaised = (error: unknown): boolean => Predicate.hasProperty(error, RAISED)

/**
 * Builds an error that a policy raises, without a stack trace. Under overload rejections are the common case, and a
 * trace would be most of their cost while showing only the fiber's run loop.
 */
export const makePolicyError = <Fields, E extends object>(
  error: new (fields: Fields, options?: Schema.MakeOptions) => E,
  fields: NoInfer<Fields>
): E => {
  const limit = Error.stackTraceLimit
  // Reflect.set does not throw where the intrinsics are frozen.
  Reflect.set(Error, "stackTraceLimit", 0)
  try {
    return Object.defineProperty(new error(fields, trusted), RAISED, mark)
  } finally {
    Reflect.set(Error, "stackTraceLimit", limit)
  }
}

/** Whether one of this process's policies raised the error. The same error from a remote service is the dependency's. */
export const isLocalError = (error: unknown): error is ResilienceError =>
  isLocallyRaised(error) && isResilienceError(error)

/** Whether one of this process's policies rejected the attempt, so that the dependency never saw it. */
export const isLocalRejection = (error: unknown): error is Rejection => isLocallyRaised(error) && isRejection(error)

const stallErrors = new WeakSet<object>()

/** Records that a time limit expired with this error only because this process had stalled. */
export const markCausedByStall = (error: unknown): void => void (isLocalError(error) && stallErrors.add(error))

export const isCausedByStall = (error: unknown): boolean => isLocalError(error) && stallErrors.has(error)
