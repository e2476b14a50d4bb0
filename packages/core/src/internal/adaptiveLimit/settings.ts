import * as Schema from "effect/Schema"
import { define, type Definition } from "../options/definition.ts"
import * as Field from "../options/fields.ts"
import type { Classifier } from "../pipeline/hooks.ts"
import { type DurationInput, millisOr } from "../time/duration.ts"

export interface AdaptiveSettings {
  /** `vegas`, the default, backs off when latency rises above its baseline. `aimd` needs failures or a threshold. */
  readonly algorithm?: "aimd" | "vegas" | undefined
  /** The limit to start from. The default is 20, kept between `minLimit` and `maxLimit`. */
  readonly initialLimit?: number | undefined
  /** The default is 1. */
  readonly minLimit?: number | undefined
  /** The default is 1,000, or `minLimit` or `initialLimit` if that is more. */
  readonly maxLimit?: number | undefined
  /** Multiplies the limit after a failure, once for each round trip. The default is 0.9. */
  readonly decreaseFactor?: number | undefined
  /** A call slower than this lowers the limit as a failure does. By default there is no threshold. */
  readonly latencyThreshold?: DurationInput | undefined
  /** For `aimd`: how much the limit grows for each `limit` successes. The default is 1. */
  readonly increase?: number | undefined
  /** For `vegas`: the limit grows while fewer calls than this seem to queue in the dependency. The default is 3. */
  readonly alpha?: number | undefined
  /** For `vegas`: the limit shrinks while more calls than this seem to queue there. The default is twice `alpha`. */
  readonly beta?: number | undefined
  /** For `vegas`: how long the baseline latency is trusted before it is measured again. The default is 30 seconds. */
  readonly baselineWindow?: DurationInput | undefined
  /** How many calls may wait. The default is half of the current limit. */
  readonly maxQueue?: number | undefined
  /** How long a call may wait. The default is 1 second. */
  readonly maxWait?: DurationInput | undefined
}

const onlyFor =
  (algorithm: "aimd" | "vegas", option: keyof AdaptiveSettings): Field.Rule<AdaptiveSettings> =>
  (settings) =>
    settings[option] !== undefined &&
    (settings.algorithm ?? "vegas") !== algorithm && [option, `has no effect unless algorithm is ${algorithm}`]

export const adaptive: Definition<AdaptiveSettings, Classifier> = define<AdaptiveSettings, Classifier>(
  {
    algorithm: Schema.optional(Field.oneOf("aimd", "vegas")),
    initialLimit: Schema.optional(Field.count(1)),
    minLimit: Schema.optional(Field.count(1)),
    maxLimit: Schema.optional(Field.count(1)),
    decreaseFactor: Schema.optional(Field.fraction({ zero: false, one: false })),
    latencyThreshold: Schema.optional(Field.positiveDuration),
    increase: Schema.optional(Field.positive),
    alpha: Schema.optional(Field.positive),
    beta: Schema.optional(Field.positive),
    baselineWindow: Schema.optional(Field.positiveDuration),
    maxQueue: Schema.optional(Field.count(0)),
    maxWait: Schema.optional(Field.duration)
  },
  Field.classifier,
  ({ minLimit = 1, maxLimit = Infinity }) => minLimit > maxLimit && ["minLimit", "must not be above maxLimit"],
  ({ initialLimit, minLimit = 1, maxLimit = Infinity }) =>
    initialLimit !== undefined &&
    (initialLimit < minLimit || initialLimit > maxLimit) && ["initialLimit", "must be between minLimit and maxLimit"],
  ({ alpha = 3, beta = Infinity }) => alpha > beta && ["beta", `must not be below alpha (${alpha})`],
  onlyFor("aimd", "increase"),
  onlyFor("vegas", "alpha"),
  onlyFor("vegas", "beta"),
  onlyFor("vegas", "baselineWindow")
)

/** Settings with their defaults, and durations in milliseconds. */
export type AdaptiveConfig = {
  readonly [K in Exclude<keyof AdaptiveSettings, "algorithm" | "maxQueue">]: number
} & { readonly algorithm: "aimd" | "vegas"; readonly maxQueue: number | undefined }

export const resolve = (settings: AdaptiveSettings): AdaptiveConfig => {
  const { minLimit = 1, initialLimit = 20, alpha = 3 } = settings
  return {
    algorithm: settings.algorithm ?? "vegas",
    initialLimit,
    minLimit,
    maxLimit: settings.maxLimit ?? Math.max(1000, minLimit, initialLimit),
    decreaseFactor: settings.decreaseFactor ?? 0.9,
    latencyThreshold: millisOr(settings.latencyThreshold, Infinity),
    increase: settings.increase ?? 1,
    alpha,
    beta: settings.beta ?? 2 * alpha,
    baselineWindow: millisOr(settings.baselineWindow, 30_000),
    maxQueue: settings.maxQueue,
    maxWait: millisOr(settings.maxWait, 1000)
  }
}
