import * as Schema from "effect/Schema"
import { type PollSettings, pollSettings } from "../health/settings.ts"
import * as Field from "../options/fields.ts"
import { type DurationInput, millisOr } from "../time/duration.ts"

export const strategies = ["firstAvailable", "roundRobin", "weighted", "random", "leastLoaded"] as const

/** How a target is picked for each attempt. */
export type Strategy = (typeof strategies)[number]

/** When a target is taken out of use for what its calls show, and for how long. */
export interface EjectionSettings {
  /** Ejects after this many failures in a row. The default is 5. */
  readonly failureThreshold?: number | undefined
  /** Ejects a target that is more than this many times slower than its peers. By default latency is ignored. */
  readonly latencyFactor?: number | undefined
  /** A target that is no slower than this is never ejected for latency. The default is 10 milliseconds. */
  readonly minLatency?: DurationInput | undefined
  /** How often latencies are compared. The default is 10 seconds. */
  readonly interval?: DurationInput | undefined
  /** How many calls a target needs to take part in a comparison. The default is 5. */
  readonly minimumCalls?: number | undefined
  /** The time of a first ejection. The default is 30 seconds. */
  readonly duration?: DurationInput | undefined
  /** Multiplies that time after each ejection, and divides it for each `duration` of good health. The default is 2. */
  readonly multiplier?: number | undefined
  /** The cap on that time. The default is ten times `duration`. */
  readonly maxDuration?: DurationInput | undefined
  /** The most that can be ejected at once, as a share of the targets that could take calls. The default is 0.5. */
  readonly maxShare?: number | undefined
}

const DEFAULT_DURATION = 30_000

export const ejectionFields: Field.FieldsOf<EjectionSettings> = {
  failureThreshold: Schema.optional(Field.count(1)),
  latencyFactor: Schema.optional(Field.atLeast(1)),
  minLatency: Schema.optional(Field.duration),
  interval: Schema.optional(Field.positiveDuration),
  minimumCalls: Schema.optional(Field.count(1)),
  duration: Schema.optional(Field.positiveDuration),
  multiplier: Schema.optional(Field.atLeast(1)),
  maxDuration: Schema.optional(Field.positiveDuration),
  maxShare: Schema.optional(Field.fraction({ zero: false, one: true }))
}

export const ejectionSettings: Schema.Codec<EjectionSettings> = Field.struct<EjectionSettings>(
  ejectionFields,
  Field.needs("minLatency", "latencyFactor"),
  Field.needs("interval", "latencyFactor"),
  Field.needs("minimumCalls", "latencyFactor"),
  ({ duration, maxDuration }) =>
    millisOr(maxDuration, Infinity) < millisOr(duration, DEFAULT_DURATION) && [
      "maxDuration",
      "must not be shorter than duration"
    ]
)

/** Settings with their defaults, and durations in milliseconds. `latencyFactor` is Infinity when it is off. */
export type EjectionConfig = { readonly [K in keyof EjectionSettings]-?: number }

export const resolveEjection = (settings: EjectionSettings): EjectionConfig => {
  const duration = millisOr(settings.duration, DEFAULT_DURATION)
  return {
    failureThreshold: settings.failureThreshold ?? 5,
    latencyFactor: settings.latencyFactor ?? Infinity,
    minLatency: millisOr(settings.minLatency, 10),
    interval: millisOr(settings.interval, 10_000),
    minimumCalls: settings.minimumCalls ?? 5,
    duration,
    multiplier: settings.multiplier ?? 2,
    maxDuration: millisOr(settings.maxDuration, 10 * duration),
    maxShare: settings.maxShare ?? 0.5
  }
}

export interface BalancerSettings {
  /** The default is `roundRobin` while all weights are equal, and otherwise `weighted`. */
  readonly strategy?: Strategy | undefined
  /** How each target is polled with `check`. */
  readonly healthCheck?: PollSettings | undefined
  /** Turns outlier ejection on. `{}` gives the defaults. */
  readonly ejection?: EjectionSettings | undefined
}

export const balancerFields: Field.FieldsOf<BalancerSettings> = {
  strategy: Schema.optional(Field.oneOf(...strategies)),
  healthCheck: Schema.optional(pollSettings),
  ejection: Schema.optional(ejectionSettings)
}

/** A target's weight. Whole numbers keep the weighted rotation exact. */
export const weight: Schema.Codec<number> = Field.count(0, 1_000_000)
