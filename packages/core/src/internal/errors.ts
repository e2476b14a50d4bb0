import type * as Schema from "effect/Schema"

const trusted: Schema.MakeOptions = { disableChecks: true }

/**
 * Builds one of Seawall's errors without a stack trace. Under overload rejections are the common case, and a trace
 * would be most of their cost while showing only the fiber's run loop.
 */
export const cheapError = <Fields, E>(
  error: new (fields: Fields, options?: Schema.MakeOptions) => E,
  fields: NoInfer<Fields>
): E => {
  const limit = Error.stackTraceLimit
  // Reflect.set does not throw where the intrinsics are frozen.
  Reflect.set(Error, "stackTraceLimit", 0)
  try {
    return new error(fields, trusted)
  } finally {
    Reflect.set(Error, "stackTraceLimit", limit)
  }
}
