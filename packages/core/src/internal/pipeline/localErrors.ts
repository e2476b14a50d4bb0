import * as Predicate from "effect/Predicate"
import type * as Schema from "effect/Schema"

const trusted: Schema.MakeOptions = { disableChecks: true }

// Registered, so that two copies of this package in one process know each other's errors. It is not enumerable, so no
// copy of an error has it. A WeakSet would do the same, but would double the cost of a rejection.
const RAISED = Symbol.for("seawall/raised")
const mark: PropertyDescriptor = { value: true }

/** Whether a policy in this process made the error. One that was decoded, copied or built by hand is not. */
export const isLocallyRaised = (error: unknown): boolean => Predicate.hasProperty(error, RAISED)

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
