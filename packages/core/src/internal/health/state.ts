/** Constructs health states, and derives them from the results and errors of checks. */
import * as Cause from "effect/Cause"
import * as Predicate from "effect/Predicate"
import type { State } from "../../Health.ts"

export const statuses = ["healthy", "degraded", "unhealthy"] as const

const MAX_REASON_LENGTH = 500

/** The state of a component that works. */
export const healthy: State = { status: "healthy" }

const withReason =
  (status: "degraded" | "unhealthy") =>
  (reason: string): State => {
    // Reports are served as JSON, so a reason from untyped code must still end up as a bounded string.
    const text = Predicate.isString(reason) ? reason : "No reason was given."
    return { status, reason: text.length > MAX_REASON_LENGTH ? `${text.slice(0, MAX_REASON_LENGTH - 3)}...` : text }
  }

/** The state of a component that still serves, but worse than it should. */
export const degraded: (reason: string) => State = withReason("degraded")

/** The state of a component that cannot serve. */
export const unhealthy: (reason: string) => State = withReason("unhealthy")

const unknownStatus = unhealthy("The check gave a status that is not a Health state. Map it to one, or to a boolean.")

/** Converts a check's result to a state. The state is a copy, so the result's other fields never reach a report. */
export const stateOf = (result: unknown): State => {
  if (result === false) return unhealthy("The check returned false.")
  if (!Predicate.hasProperty(result, "status")) return healthy
  const { status } = result
  if (status === "healthy") return healthy
  // A response with a 503, or a parsed `{ "status": "DOWN" }`, must not count as a pass.
  if (status !== "degraded" && status !== "unhealthy") return unknownStatus
  // The cast is safe: `withReason` checks that the reason is a string.
  return withReason(status)((result as State).reason as string)
}

/** Whether a value is a state. Its reason is checked later, by `stateOf`. */
export const isState = (u: unknown): u is State =>
  Predicate.hasProperty(u, "status") && statuses.some((status) => status === u.status)

export const sameState = (a: State, b: State): boolean => a.status === b.status && a.reason === b.reason

const identifier = /^[A-Za-z_][\w./]{0,63}$/

const identifierAt = (error: unknown, key: string): string | undefined =>
  Predicate.hasProperty(error, key) && Predicate.isString(error[key]) && identifier.test(error[key])
    ? error[key]
    : undefined

/** Without `describeError`, reports only an error's tag or class: its message can hold addresses and passwords. */
export const stateOfFailure = (cause: Cause.Cause<unknown>, describeError?: (error: unknown) => string): State => {
  const failure = cause.reasons.find(Cause.isFailReason)
  if (failure !== undefined && describeError !== undefined) return unhealthy(describeError(failure.error))
  if (Cause.hasInterruptsOnly(cause)) return unhealthy("The check was interrupted.")
  const error = Cause.squash(cause)
  const kind = identifierAt(error, "_tag") ?? (Predicate.isError(error) ? identifierAt(error, "name") : undefined)
  return unhealthy(kind === undefined ? "The check failed." : `The check failed with ${kind}.`)
}
