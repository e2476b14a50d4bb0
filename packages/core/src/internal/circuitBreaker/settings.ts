import * as Schema from "effect/Schema"
import { define, type Definition } from "../options/definition.ts"
import * as Field from "../options/fields.ts"
import type { Classifier } from "../pipeline/hooks.ts"
import { type DurationInput, millisOr } from "../time/duration.ts"

export interface BreakerSettings {
  /** Opens after this many failures in a row. The default is 5, unless a rate is given. */
  readonly failureThreshold?: number | undefined
  /** Opens when this share of the calls in the window has failed: above 0, up to 1. */
  readonly failureRate?: number | undefined
  /** Opens when this share of the calls in the window was slow: above 0, up to 1. */
  readonly slowCallRate?: number | undefined
  /** A call that takes longer than this is slow. It goes with `slowCallRate`. */
  readonly slowCallDuration?: DurationInput | undefined
  /** Takes rates over this many of the latest calls. The default is 100. */
  readonly windowSize?: number | undefined
  /** Takes rates over this much of the latest time, instead of over `windowSize` calls. */
  readonly windowDuration?: DurationInput | undefined
  /** Rates count once the window holds this many calls. The default is 10, or `windowSize` if that is less. */
  readonly minimumCalls?: number | undefined
  /** How long the breaker stays open before it lets probes through. The default is 30 seconds. */
  readonly recoveryTimeout?: DurationInput | undefined
  /** Multiplies the open time after each failed recovery. The default is 1. */
  readonly recoveryMultiplier?: number | undefined
  /** The cap on the open time as it grows. The default is ten times `recoveryTimeout`. */
  readonly maxRecoveryTimeout?: DurationInput | undefined
  /** How many probes may run at once while half-open. The default is 1. */
  readonly maxProbes?: number | undefined
  /** How long a probe may keep its slot. The default is `recoveryTimeout`, and at least a second. */
  readonly probeTimeout?: DurationInput | undefined
  /** Closes after this many successful probes. The default is 1. */
  readonly successThreshold?: number | undefined
}

const DEFAULT_WINDOW_SIZE = 100
const DEFAULT_RECOVERY_TIMEOUT = 30_000

const rate = Schema.optional(Field.fraction({ zero: false, one: true }))

const hasRate = (settings: BreakerSettings): boolean =>
  settings.failureRate !== undefined || settings.slowCallRate !== undefined

const needsRate =
  (option: keyof BreakerSettings): Field.Rule<BreakerSettings> =>
  (settings) =>
    settings[option] !== undefined &&
    !hasRate(settings) && [option, "has no effect without failureRate or slowCallRate"]

export const breaker: Definition<BreakerSettings, Classifier> = define<BreakerSettings, Classifier>(
  {
    failureThreshold: Schema.optional(Field.count(1)),
    failureRate: rate,
    slowCallRate: rate,
    slowCallDuration: Schema.optional(Field.positiveDuration),
    windowSize: Schema.optional(Field.count(1, 1_000_000)),
    windowDuration: Schema.optional(Field.positiveDuration),
    minimumCalls: Schema.optional(Field.count(1)),
    recoveryTimeout: Schema.optional(Field.duration),
    recoveryMultiplier: Schema.optional(Field.atLeast(1)),
    maxRecoveryTimeout: Schema.optional(Field.duration),
    maxProbes: Schema.optional(Field.count(1)),
    probeTimeout: Schema.optional(Field.positiveDuration),
    successThreshold: Schema.optional(Field.count(1))
  },
  Field.classifier,
  ({ slowCallRate, slowCallDuration }) =>
    slowCallRate !== undefined &&
    slowCallDuration === undefined && ["slowCallDuration", "is required with slowCallRate"],
  ({ slowCallRate, slowCallDuration }) =>
    slowCallDuration !== undefined &&
    slowCallRate === undefined && ["slowCallRate", "is required with slowCallDuration"],
  ({ windowSize, windowDuration }) =>
    windowSize !== undefined && windowDuration !== undefined && ["windowDuration", "cannot be given with windowSize"],
  needsRate("windowSize"),
  needsRate("windowDuration"),
  needsRate("minimumCalls"),
  ({ minimumCalls = 1, windowSize = DEFAULT_WINDOW_SIZE, windowDuration }) =>
    windowDuration === undefined &&
    minimumCalls > windowSize && ["minimumCalls", `must not be above windowSize (${windowSize})`],
  ({ recoveryTimeout, maxRecoveryTimeout }) =>
    millisOr(maxRecoveryTimeout, Infinity) < millisOr(recoveryTimeout, DEFAULT_RECOVERY_TIMEOUT) && [
      "maxRecoveryTimeout",
      "must not be shorter than recoveryTimeout"
    ]
)

/** Settings with their defaults, and durations in milliseconds. A limit that is off is Infinity. */
export type BreakerConfig = { readonly [K in keyof BreakerSettings]-?: number }

export const resolve = (settings: BreakerSettings): BreakerConfig => {
  const recoveryTimeout = millisOr(settings.recoveryTimeout, DEFAULT_RECOVERY_TIMEOUT)
  const windowSize = settings.windowSize ?? DEFAULT_WINDOW_SIZE
  return {
    failureThreshold: settings.failureThreshold ?? (hasRate(settings) ? Infinity : 5),
    failureRate: settings.failureRate ?? Infinity,
    slowCallRate: settings.slowCallRate ?? Infinity,
    slowCallDuration: millisOr(settings.slowCallDuration, Infinity),
    windowSize,
    windowDuration: millisOr(settings.windowDuration, Infinity),
    minimumCalls: settings.minimumCalls ?? Math.min(10, windowSize),
    recoveryTimeout,
    recoveryMultiplier: settings.recoveryMultiplier ?? 1,
    maxRecoveryTimeout: millisOr(settings.maxRecoveryTimeout, 10 * recoveryTimeout),
    maxProbes: settings.maxProbes ?? 1,
    probeTimeout: millisOr(settings.probeTimeout, Math.max(recoveryTimeout, 1000)),
    successThreshold: settings.successThreshold ?? 1
  }
}
