import * as Predicate from "effect/Predicate"

/** The error of Node or of the database under Effect's wrappers. Node gathers one for each address of a host. */
export const rootCause = (error: unknown): unknown => {
  if (error instanceof AggregateError) return rootCause(error.errors[0])
  return Predicate.hasProperty(error, "cause") && error.cause !== undefined ? rootCause(error.cause) : error
}
