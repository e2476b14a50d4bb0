import type * as Effect from "effect/Effect"
import type { DurationInput } from "../time/duration.ts"

/**
 * What an attempt says about the dependency. A `failure` counts against it and may be retried. A `neutral` attempt
 * says nothing: it opens no breaker and moves no limit.
 */
export type Outcome = "success" | "failure" | "neutral"

/** Says how attempts count. Each function may be called more than once for an attempt; `undefined` keeps the default. */
export interface Classifier<A = unknown, E = unknown> {
  /** By default an error is a `failure`. Those that this process's policies raise are classified without asking. */
  readonly classifyError?: ((error: E) => Outcome | undefined) | undefined
  /** By default a value is a `success`. */
  readonly classifyResult?: ((result: A) => Outcome | undefined) | undefined
}

/** What policies need to know about the values and errors of the calls that they run. */
export interface Hooks<A = unknown, E = unknown> extends Classifier<A, E> {
  /** Whether another attempt is worth making. It also sees Seawall's errors. By default, failures are retried. */
  readonly shouldRetryError?: ((error: unknown) => boolean | undefined) | undefined
  /** Whether another attempt is worth making after a value. By default, those classified as failures are retried. */
  readonly shouldRetryResult?: ((result: A) => boolean | undefined) | undefined
  /** How long the dependency asked callers to wait, given the error or the value of an attempt. */
  readonly retryAfter?: ((outcome: A | E) => DurationInput | undefined) | undefined
  /** Frees a value that an attempt produced and the caller will not get. It is called once for each. */
  readonly release?: ((result: A) => Effect.Effect<unknown>) | undefined
}

/** Options for one call. A hook given here replaces the policy's. */
export interface CallOptions<A = unknown, E = unknown> extends Hooks<A, E> {
  /** Replaces the duration of the policy's timeout, up to its `maxDuration`. */
  readonly timeout?: DurationInput | undefined
  /** `false` for a call that must not be retried, nor hedged unless `hedge` is `true`. */
  readonly retry?: boolean | undefined
  /** `false` for a call that must not be hedged. The default is the value of `retry`. */
  readonly hedge?: boolean | undefined
  /**
   * Whether the attempt is held up by the caller's own side, such as an upload that has stalled. It is asked when time
   * runs out, and if so the expiry is neutral.
   */
  readonly waitingOnCaller?: (() => boolean) | undefined
  /** How many of a rate limiter's permits the call takes. The default is 1. */
  readonly weight?: number | undefined
}
