import * as Schema from "effect/Schema"
import { define, type Definition } from "../options/definition.ts"
import * as Field from "../options/fields.ts"
import type { Hooks } from "../pipeline/hooks.ts"
import type { DurationInput } from "../time/duration.ts"

export type Strategy = "tokenBucket" | "fixedWindow" | "slidingWindow"

export interface RateSettings {
  /** The default is `slidingWindow` if `window` is given, and otherwise `tokenBucket`. */
  readonly strategy?: Strategy | undefined
  /** The size of the bucket, or the permits in each window. */
  readonly capacity: number
  /** For a token bucket: the permits added each second. */
  readonly refillRate?: number | undefined
  /** For a fixed or sliding window: its length. */
  readonly window?: DurationInput | undefined
  /** How long a call may wait for its turn. The default is 0: it is refused at once. */
  readonly maxWait?: DurationInput | undefined
  /** How many calls may wait. The default is 1,000. */
  readonly maxQueue?: number | undefined
  /** The longest pause that a retry-after hint can cause; 0 ignores hints. The default is a minute. */
  readonly maxPause?: DurationInput | undefined
}

export const strategyOf = (settings: RateSettings): Strategy =>
  settings.strategy ?? (settings.window === undefined ? "tokenBucket" : "slidingWindow")

export interface KeyedRateSettings extends RateSettings {
  /** How many keys are remembered at once. The default is 100,000. */
  readonly maxKeys?: number | undefined
}

export const DEFAULT_MAX_KEYS = 100_000

export const rateFields: Field.FieldsOf<RateSettings> = {
  strategy: Schema.optional(Field.oneOf("tokenBucket", "fixedWindow", "slidingWindow")),
  capacity: Field.count(1),
  refillRate: Schema.optional(Field.positive),
  window: Schema.optional(Field.positiveDuration),
  maxWait: Schema.optional(Field.duration),
  maxQueue: Schema.optional(Field.count(0)),
  maxPause: Schema.optional(Field.duration)
}

export const keyedRateFields: Field.FieldsOf<KeyedRateSettings> = {
  ...rateFields,
  // A Map holds at most 2 ** 24 entries, and some are the places of keys that have gone.
  maxKeys: Schema.optional(Field.count(1, 10_000_000))
}

export const rateRule: Field.Rule<RateSettings> = (settings) => {
  const strategy = strategyOf(settings)
  const [needed, unused] =
    strategy === "tokenBucket" ? (["refillRate", "window"] as const) : (["window", "refillRate"] as const)
  if (settings[needed] === undefined) return [needed, `is required by the ${strategy} strategy`]
  return settings[unused] !== undefined && [unused, `has no effect with the ${strategy} strategy`]
}

type Hint = Pick<Hooks, "retryAfter">

const hint: Field.FieldsOf<Hint> = { retryAfter: Field.hooks.retryAfter }

export const rateLimiter: Definition<RateSettings, Hint> = define<RateSettings, Hint>(rateFields, hint, rateRule)

export const keyedRateLimiter: Definition<KeyedRateSettings, Hint> = define<KeyedRateSettings, Hint>(
  keyedRateFields,
  hint,
  rateRule
)
