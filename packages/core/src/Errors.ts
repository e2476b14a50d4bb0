/**
 * The errors that policies add to an effect's type, and those of invalid settings.
 *
 * **Example**
 *
 * ```ts
 * import { type CircuitOpen, isRejection, type TimedOut } from "@seawall/core"
 * import { Effect } from "effect"
 *
 * declare const search: Effect.Effect<string, CircuitOpen | TimedOut>
 *
 * // A rejected call never started, so it is safe to send elsewhere. One that timed out may have been carried out.
 * const result = Effect.catchIf(search, isRejection, (error) => Effect.succeed(`${error.policy} is unavailable`))
 * ```
 */
import * as Predicate from "effect/Predicate"
import * as Schema from "effect/Schema"

const common = {
  /** The name of the policy or stack that raised the error. */
  policy: Schema.String,
  message: Schema.String
}

const rejection = {
  ...common,
  /** How long to wait before another attempt can succeed, where that is known. */
  retryAfter: Schema.optional(Schema.Duration)
}

/** A bulkhead had no permit for the call, which did not start. */
export class BulkheadFull extends Schema.TaggedError<BulkheadFull>("seawall/BulkheadFull")("BulkheadFull", {
  ...rejection,
  /**
   * `full`: no permit was free, and the queue was full. `maxWait`: the call queued for too long. `shed`: a call of
   * higher priority displaced it from the queue. `closed`: the bulkhead's scope has closed.
   */
  reason: Schema.Literals(["full", "maxWait", "shed", "closed"])
}) {}

/** A circuit breaker rejected the call, which did not start. */
export class CircuitOpen extends Schema.TaggedError<CircuitOpen>("seawall/CircuitOpen")("CircuitOpen", {
  ...rejection,
  state: Schema.Literals(["open", "halfOpen", "forcedOpen"])
}) {}

/** A rate limiter had no permit for the call, which did not start. */
export class RateLimited extends Schema.TaggedError<RateLimited>("seawall/RateLimited")("RateLimited", rejection) {}

/** An adaptive limit shed the call, or a keyed policy was at `maxKeys`. The call did not start. */
export class Overloaded extends Schema.TaggedError<Overloaded>("seawall/Overloaded")("Overloaded", rejection) {}

/** A balancer had no usable target for the call, which did not start. */
export class NoHealthyTarget extends Schema.TaggedError<NoHealthyTarget>("seawall/NoHealthyTarget")(
  "NoHealthyTarget",
  rejection
) {}

/** One attempt took longer than its timeout. The dependency may still have done the work. */
export class TimedOut extends Schema.TaggedError<TimedOut>("seawall/TimedOut")("TimedOut", {
  ...common,
  timeout: Schema.Duration
}) {}

/** The time for the whole call ran out. The dependency may still have done the work. */
export class DeadlineExceeded extends Schema.TaggedError<DeadlineExceeded>("seawall/DeadlineExceeded")(
  "DeadlineExceeded",
  {
    ...common,
    /** Whether the deadline was the caller's rather than this policy's own. */
    inherited: Schema.Boolean
  }
) {}

/** A failure injected by the `Chaos` policy. It stands in for the dependency's, so it is not a `ResilienceError`. */
export class InjectedFault extends Schema.TaggedError<InjectedFault>("seawall/InjectedFault")(
  "InjectedFault",
  common
) {}

/** A policy was given invalid options. Every problem is listed. */
export class InvalidOptions extends Schema.TaggedError<InvalidOptions>("seawall/InvalidOptions")("InvalidOptions", {
  ...common,
  problems: Schema.Array(Schema.Struct({ option: Schema.String, message: Schema.String }))
}) {}

/** A configuration file or the environment has errors. The message has a line for each. */
export class InvalidConfig extends Schema.TaggedError<InvalidConfig>("seawall/InvalidConfig")("InvalidConfig", {
  message: Schema.String,
  problems: Schema.Array(
    Schema.Struct({
      /** The file's name, `environment` or `code`. */
      source: Schema.String,
      /** Counted from 1, if the problem has a position in a file. */
      line: Schema.optional(Schema.Int),
      column: Schema.optional(Schema.Int),
      /** The keys as they were written, or the name of a variable. It is empty for the file as a whole. */
      path: Schema.String,
      /** Continues a sentence that starts with the path, and ends with the likely fix. */
      message: Schema.String
    })
  )
}) {}

/** A policy rejected the attempt, so the dependency never saw it. */
export type Rejection = BulkheadFull | CircuitOpen | RateLimited | Overloaded | NoHealthyTarget

/** Every error that a stack can add to a call. */
export type ResilienceError = Rejection | TimedOut | DeadlineExceeded

/** The schema of every error that a stack can add to a call, for use in RPC and HTTP APIs. */
export const ResilienceError: Schema.Union<
  readonly [
    typeof BulkheadFull,
    typeof CircuitOpen,
    typeof RateLimited,
    typeof Overloaded,
    typeof NoHealthyTarget,
    typeof TimedOut,
    typeof DeadlineExceeded
  ]
> = Schema.Union([BulkheadFull, CircuitOpen, RateLimited, Overloaded, NoHealthyTarget, TimedOut, DeadlineExceeded])

const rejections: ReadonlySet<unknown> = new Set<Rejection["_tag"]>([
  "BulkheadFull",
  "CircuitOpen",
  "RateLimited",
  "Overloaded",
  "NoHealthyTarget"
])

const matchesSchema = Schema.is(ResilienceError)

/** Whether a value is one of Seawall's errors. An application's own error with the same tag is not. */
export const isResilienceError = (u: unknown): u is ResilienceError =>
  Predicate.hasProperty(u, "policy") && (isOwnInstance(u) || matchesSchema(u))

// The schema also recognises errors from a second copy of this package, but is too slow to use on every rejection.
const isOwnInstance = (u: object): boolean => ResilienceError.members.some((error) => u instanceof error)

/** Whether a value is a `Rejection`, from a policy in this process or another. */
export const isRejection = (u: unknown): u is Rejection => isResilienceError(u) && rejections.has(u._tag)
