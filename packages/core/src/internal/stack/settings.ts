/**
 * The schemas of a stack and of each of its policies, outermost first. One schema checks settings from code, files and
 * environment variables. The public modules declare and document the settings.
 */
import * as Schedule from "effect/Schedule"
import * as Schema from "effect/Schema"
import * as Struct from "effect/Struct"
import type * as AdaptiveLimit from "../../AdaptiveLimit.ts"
import type * as Bulkhead from "../../Bulkhead.ts"
import type * as Chaos from "../../Chaos.ts"
import type * as CircuitBreaker from "../../CircuitBreaker.ts"
import type * as Deadline from "../../Deadline.ts"
import type * as Hedge from "../../Hedge.ts"
import type { Classifier, Hooks, Settings as StackSettings } from "../../Policy.ts"
import type * as RateLimiter from "../../RateLimiter.ts"
import type * as Retry from "../../Retry.ts"
import type * as Timeout from "../../Timeout.ts"
import { DEFAULT_RECOVERY_TIMEOUT, DEFAULT_WINDOW_SIZE, hasRate } from "../circuitBreaker/stateMachine.ts"
import * as Field from "../options/fields.ts"
import type { FieldsOf, Rule } from "../options/fields.ts"
import { strategyOf } from "../rateLimiter/algorithms.ts"
import { backoffFields, backoffRule } from "../retry/backoff.ts"
import { budgetInput } from "../retry/budget.ts"
import { millisOr } from "../time/duration.ts"

export const deadline = Field.define<Deadline.Settings>({ duration: Field.positiveDuration }, {})

export const retry = Field.define<Retry.Settings, Hooks>(
  {
    maxAttempts: Schema.optional(Field.count(1)),
    ...backoffFields,
    schedule: Schema.optional(Field.codeOnly("a Schedule", Schedule.isSchedule)),
    maxRetryAfter: Schema.optional(Field.duration),
    budget: Schema.optional(budgetInput)
  },
  Field.hooks,
  backoffRule,
  (settings) => {
    const clash = Struct.keys(backoffFields).find((option) => settings[option] !== undefined)
    return settings.schedule !== undefined && clash !== undefined && [clash, "cannot be given with a schedule"]
  }
)

export const hedge = Field.define<Hedge.Settings, Hooks>(
  {
    delay: Schema.optional(Field.duration),
    quantile: Schema.optional(Field.fraction({ zero: false, one: false })),
    minDelay: Schema.optional(Field.duration),
    maxDelay: Schema.optional(Field.duration),
    maxAttempts: Schema.optional(Field.count(1, 100)),
    budget: Schema.optional(budgetInput)
  },
  Field.hooks,
  ({ delay, quantile }) => delay === undefined && quantile === undefined && ["delay", "is required without quantile"],
  Field.needs("minDelay", "quantile"),
  Field.needs("maxDelay", "quantile"),
  Field.notLongerThan("minDelay", "maxDelay")
)

const positiveRate = Schema.optional(Field.fraction({ zero: false, one: true }))

const needsRate =
  (option: keyof CircuitBreaker.Settings): Rule<CircuitBreaker.Settings> =>
  (settings) =>
    settings[option] !== undefined &&
    !hasRate(settings) && [option, "has no effect without failureRate or slowCallRate"]

export const breaker = Field.define<CircuitBreaker.Settings, Classifier>(
  {
    failureThreshold: Schema.optional(Field.count(1)),
    failureRate: positiveRate,
    slowCallRate: positiveRate,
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

const rateFields: FieldsOf<RateLimiter.Settings> = {
  strategy: Schema.optional(Field.oneOf("tokenBucket", "fixedWindow", "slidingWindow")),
  capacity: Field.count(1),
  refillRate: Schema.optional(Field.positive),
  window: Schema.optional(Field.positiveDuration),
  maxWait: Schema.optional(Field.duration),
  maxQueue: Schema.optional(Field.count(0)),
  maxPause: Schema.optional(Field.duration)
}

/** The keys of `RateLimiter.KeyedSettings`. Use `keyedRateRule` with them. */
export const keyedRateFields: FieldsOf<RateLimiter.KeyedSettings> = {
  ...rateFields,
  // A Map holds at most 2 ** 24 entries, and some of those are the tombstones of deleted keys.
  maxKeys: Schema.optional(Field.count(1, 10_000_000))
}

const rateRule: Rule<RateLimiter.Settings> = (settings) => {
  const strategy = strategyOf(settings)
  const [needed, unused] =
    strategy === "tokenBucket" ? (["refillRate", "window"] as const) : (["window", "refillRate"] as const)
  if (settings[needed] === undefined) return [needed, `is required by the ${strategy} strategy`]
  return settings[unused] !== undefined && [unused, `has no effect with the ${strategy} strategy`]
}

/** Requires the key that the strategy needs, and rejects the one that it would ignore. */
export const keyedRateRule: Rule<RateLimiter.KeyedSettings> = rateRule

type Hint = Pick<Hooks, "retryAfter">

const hint: FieldsOf<Hint> = { retryAfter: Field.hooks.retryAfter }

export const rateLimiter = Field.define<RateLimiter.Settings, Hint>(rateFields, hint, rateRule)

export const keyedRateLimiter = Field.define<RateLimiter.KeyedSettings, Hint>(keyedRateFields, hint, rateRule)

export const bulkhead = Field.define<Bulkhead.Settings>(
  {
    maxConcurrent: Field.count(1),
    maxQueue: Schema.optional(Field.count(0)),
    maxWait: Schema.optional(Field.duration)
  },
  {}
)

const onlyFor =
  (algorithm: "aimd" | "vegas", option: keyof AdaptiveLimit.Settings): Rule<AdaptiveLimit.Settings> =>
  (settings) =>
    settings[option] !== undefined &&
    (settings.algorithm ?? "vegas") !== algorithm && [option, `has no effect unless algorithm is ${algorithm}`]

export const adaptive = Field.define<AdaptiveLimit.Settings, Classifier>(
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

export const timeout = Field.define<Timeout.Settings, Pick<Hooks, "release">>(
  {
    duration: Field.positiveDuration,
    maxDuration: Schema.optional(Field.positiveDuration),
    runOn: Schema.optional(Field.flag),
    maxRunOn: Schema.optional(Field.count(1))
  },
  { release: Field.hooks.release },
  Field.notLongerThan("duration", "maxDuration")
)

export const chaos = Field.define<Chaos.Settings>(
  {
    enabled: Schema.optional(Field.flag),
    seed: Schema.optional(Field.count(0)),
    errorRate: Schema.optional(Field.fraction({ zero: true, one: true })),
    latencyRate: Schema.optional(Field.fraction({ zero: true, one: true })),
    minLatency: Schema.optional(Field.duration),
    maxLatency: Schema.optional(Field.duration)
  },
  {},
  Field.notLongerThan("minLatency", "maxLatency"),
  ({ latencyRate = 0, maxLatency }) =>
    latencyRate > 0 && maxLatency === undefined && ["maxLatency", "is required with latencyRate"]
)

/** The keys of `Policy.Settings`. Use `stackRule` with them. */
export const stackFields: FieldsOf<StackSettings> = {
  deadline: Schema.optional(Field.positiveDuration),
  retry: Schema.optional(retry.settings),
  hedge: Schema.optional(hedge.settings),
  circuitBreaker: Schema.optional(breaker.settings),
  rateLimiter: Schema.optional(rateLimiter.settings),
  bulkhead: Schema.optional(bulkhead.settings),
  adaptive: Schema.optional(adaptive.settings),
  timeout: Schema.optional(Schema.Union([Field.positiveDuration, timeout.settings])),
  chaos: Schema.optional(chaos.settings),
  budget: Schema.optional(budgetInput)
}

/** Rejects policies that cannot be in one stack. */
export const stackRule: Rule<StackSettings> = (settings) =>
  settings.bulkhead !== undefined && settings.adaptive !== undefined && ["adaptive", "cannot be given with bulkhead"]

export const stack = Field.define<StackSettings, Hooks>(stackFields, Field.hooks, stackRule)
