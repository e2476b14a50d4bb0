import * as Schema from "effect/Schema"
import * as Field from "../options/fields.ts"
import { type DurationInput, millisOr } from "../time/duration.ts"

export interface BackoffSettings {
  /** How the delay grows from one attempt to the next. The default is `exponential`. */
  readonly backoff?: "fixed" | "linear" | "exponential" | undefined
  /** The delay after the first attempt, before jitter. The default is 100 milliseconds. */
  readonly initialDelay?: DurationInput | undefined
  /** The cap on any delay, after jitter. The default is 30 seconds, or `initialDelay` if that is longer. */
  readonly maxDelay?: DurationInput | undefined
  /** The growth of an exponential delay. The default is 2. */
  readonly multiplier?: number | undefined
  /**
   * `full`, the default, picks between zero and the delay. `proportional` moves it by up to `jitterFactor` each way.
   * `decorrelated` picks between `initialDelay` and three times the previous delay, in place of `backoff`.
   */
  readonly jitter?: "none" | "proportional" | "full" | "decorrelated" | undefined
  /** The reach of proportional jitter, from 0 to 1. The default is 0.2. */
  readonly jitterFactor?: number | undefined
}

export const backoffFields: Field.FieldsOf<BackoffSettings> = {
  backoff: Schema.optional(Field.oneOf("fixed", "linear", "exponential")),
  initialDelay: Schema.optional(Field.duration),
  maxDelay: Schema.optional(Field.duration),
  multiplier: Schema.optional(Field.atLeast(1)),
  jitter: Schema.optional(Field.oneOf("none", "proportional", "full", "decorrelated")),
  jitterFactor: Schema.optional(Field.fraction({ zero: true, one: true }))
}

export const backoffRule: Field.Rule<BackoffSettings> = Field.notLongerThan("initialDelay", "maxDelay")

/**
 * The milliseconds to wait after attempt number `attempt`, given the previous delay (0 at first) and a random number
 * from 0 up to 1. It is always finite, and between zero and the cap.
 */
export type Backoff = (attempt: number, previous: number, random: number) => number

export const makeBackoff = (settings: BackoffSettings): Backoff => {
  const { backoff = "exponential", multiplier = 2, jitter = "full" } = settings
  // `Retry.delayAfter` takes settings as they were written, and so perhaps a percentage.
  const jitterFactor = Field.toShare(settings.jitterFactor ?? 0.2)
  const initial = millisOr(settings.initialDelay, 100)
  const cap = millisOr(settings.maxDelay, Math.max(30_000, initial))
  // Zero times an overflowed power would be NaN.
  if (initial === 0) return () => 0

  const base = (attempt: number): number => {
    const growth = backoff === "fixed" ? 1 : backoff === "linear" ? attempt : multiplier ** (attempt - 1)
    return Math.min(initial * growth, cap)
  }
  // The range is capped before the pick. Capping after it would put many callers on the cap itself, in step.
  const between = (low: number, high: number, random: number): number => {
    const top = Math.min(high, cap)
    return Math.min(low + (top - low) * random, top)
  }

  switch (jitter) {
    case "none":
      return base
    case "full":
      return (attempt, _previous, random) => base(attempt) * random
    case "proportional":
      return (attempt, _previous, random) =>
        between(base(attempt) * (1 - jitterFactor), base(attempt) * (1 + jitterFactor), random)
    case "decorrelated":
      return (_attempt, previous, random) => between(initial, 3 * Math.max(previous, initial), random)
  }
}
