/** The lint rules for one pool: settings that defeat each other or have no effect. */
import { type RateLimiter, Retry } from "@seawall/core"
import { SettingsSchema } from "@seawall/core/config"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import * as Random from "effect/Random"
import type { FailureCode, PoolConfig } from "../../GatewayConfig.ts"
import { formatDuration as show } from "../config/fields.ts"
import { DEFAULT_DEADLINE } from "../config/pool.ts"

/** A warning about one key: its path, and a message that continues the sentence which the path begins. */
export type Finding = readonly [path: ReadonlyArray<string | number>, message: string]

/** A duration in milliseconds. An unset one is NaN, so every comparison with it is false. */
export const millis = (duration: unknown): number => SettingsSchema.toMillis(duration)

/** A deadline or a timeout, and how a message names it. */
interface TimeLimit {
  readonly time: number
  readonly name: string
}

const deadlineOf = ({ deadline }: PoolConfig): TimeLimit => {
  const time = millis(deadline ?? DEFAULT_DEADLINE)
  return { time, name: `the ${deadline === undefined ? "default " : ""}deadline of ${show(time)}` }
}

const timeoutOf = ({ timeout }: PoolConfig): number =>
  millis(Predicate.hasProperty(timeout, "duration") ? timeout.duration : timeout)

/** The longest that one attempt can last. */
export const attemptLimitOf = (pool: PoolConfig): TimeLimit => {
  const [deadline, time] = [deadlineOf(pool), timeoutOf(pool)]
  return time < deadline.time ? { time, name: `the timeout of ${show(time)}` } : deadline
}

function* timeout(pool: PoolConfig): Generator<Finding> {
  const [deadline, time] = [deadlineOf(pool), timeoutOf(pool)]
  const fix = "Shorten it, or lengthen the deadline"
  if (time > deadline.time) {
    yield [["timeout"], `is ${show(time)}, longer than ${deadline.name}, so it never expires. ${fix}`]
  } else if (time === deadline.time && pool.retry !== undefined) {
    yield [["timeout"], `is as long as ${deadline.name}, so an attempt that times out is never retried. ${fix}`]
  }
  if (Predicate.hasProperty(pool.timeout, "maxDuration") && pool.timeout.maxDuration !== undefined) {
    yield [["timeout", "maxDuration"], "has no effect, because a request has no timeout of its own. Remove it"]
  }
  if (Predicate.hasProperty(pool.timeout, "runOn") && pool.timeout.runOn === true) {
    const message = "has no effect, because an attempt that times out is always closed"
    yield [["timeout", "runOn"], `${message}. Remove it, and use a durable route for work that must finish`]
  }
}

/** A `Random` that always returns the middle of its range. */
const midpoint = { nextDoubleUnsafe: () => 0.5, nextIntUnsafe: () => 0 }

/** How many attempts start within `time`, if each fails at once and each delay is the middle of its range. */
const attemptsWithin = (retry: Retry.Settings, wanted: number, time: number): number => {
  let previous = Duration.zero
  let waited = 0
  for (let attempt = 1; attempt < Math.min(wanted, 1000); attempt++) {
    previous = Effect.runSync(
      Effect.provideService(Retry.delayAfter(retry, attempt, previous), Random.Random, midpoint)
    )
    if ((waited += Duration.toMillis(previous)) >= time) return attempt
  }
  return wanted
}

function* retries(pool: PoolConfig): Generator<Finding> {
  const { retry } = pool
  if (retry === undefined || retry.schedule !== undefined) return
  const deadline = deadlineOf(pool)
  const { maxAttempts = 3 } = retry
  const first = millis(retry.initialDelay)
  const fitting = attemptsWithin(retry, maxAttempts, deadline.time)
  if (maxAttempts > 1 && first >= deadline.time) {
    const message = `is ${show(first)}, no shorter than ${deadline.name}, so few requests or none are retried. Shorten it`
    yield [["retry", "initialDelay"], message]
  } else if (fitting < maxAttempts) {
    const message = `has delays that leave room for about ${fitting} of its ${maxAttempts} attempts in ${deadline.name}`
    yield [["retry"], `${message}. Shorten them, lower maxAttempts, or lengthen the deadline`]
  }
}

function* hedges(pool: PoolConfig): Generator<Finding> {
  const { hedge } = pool
  if (hedge === undefined) return
  const attempt = attemptLimitOf(pool)
  for (const key of ["delay", "minDelay"] as const) {
    const time = millis(hedge[key])
    if (time >= attempt.time) {
      const message = `is ${show(time)}, no shorter than ${attempt.name}, so no slow attempt is hedged`
      yield [["hedge", key], `${message}. Shorten it`]
    }
  }
  if ((pool.bulkhead?.maxConcurrent ?? pool.adaptive?.maxLimit) === 1) {
    yield [["hedge"], "needs a second permit, and the pool has only one. Raise the limit, or remove hedge"]
  }
}

const allowsNothing = (budget: unknown): boolean =>
  Predicate.isObject(budget) && budget["ratio"] === 0 && budget["minPerSecond"] === 0

function* extraAttempts(pool: PoolConfig): Generator<Finding> {
  const empty = "allows no second attempt. Raise ratio or minPerSecond, or write false for no limit"
  for (const key of ["retry", "hedge"] as const) {
    if (pool[key]?.maxAttempts === 1) {
      yield [[key, "maxAttempts"], `counts the first attempt, so 1 allows no other. Raise it, or remove ${key}`]
    }
    if (allowsNothing(pool[key]?.budget)) yield [[key, "budget"], empty]
  }
  if (pool.budget === undefined) return
  if ([pool.retry, pool.hedge].every((policy) => policy === undefined || policy.budget !== undefined)) {
    yield [["budget"], "has no effect, because no retry or hedge draws on it. Remove it"]
  } else if (allowsNothing(pool.budget)) yield [["budget"], empty]
}

/** Finds a queue in which nothing can wait. */
export function* lintQueue(
  key: string,
  settings: Pick<RateLimiter.Settings, "maxQueue" | "maxWait">
): Generator<Finding> {
  const { maxQueue } = settings
  const wait = millis(settings.maxWait ?? (key === "rateLimiter" ? 0 : undefined))
  if (maxQueue === 0 && wait > 0) {
    yield [[key, "maxWait"], "has no effect, because maxQueue is 0. Raise maxQueue, or remove maxWait"]
  } else if (maxQueue !== undefined && maxQueue > 0 && wait === 0) {
    yield [[key, "maxQueue"], "has no effect, because nothing may wait. Give maxWait above 0, or remove maxQueue"]
  }
}

function* queues(pool: PoolConfig): Generator<Finding> {
  const deadline = deadlineOf(pool)
  for (const key of ["rateLimiter", "bulkhead", "adaptive"] as const) {
    const settings = pool[key]
    if (settings === undefined) continue
    const wait = millis(settings.maxWait)
    if (wait > deadline.time) {
      yield [[key, "maxWait"], `is ${show(wait)}, longer than ${deadline.name}, which ends the wait first. Shorten it`]
    }
    yield* lintQueue(key, settings)
  }
}

/** The most requests that a rate limiter can admit in `time`. */
const admittedIn = ({ capacity, refillRate, window }: RateLimiter.Settings, time: number): number =>
  refillRate === undefined
    ? capacity * (Math.ceil(time / millis(window)) + 1)
    : Math.floor(capacity + (refillRate * time) / 1000)

function* breaker(pool: PoolConfig): Generator<Finding> {
  const { circuitBreaker, rateLimiter } = pool
  if (circuitBreaker === undefined) return
  const { minimumCalls = 10, windowDuration, recoveryTimeout } = circuitBreaker
  const most = rateLimiter === undefined ? Infinity : admittedIn(rateLimiter, millis(windowDuration))
  if (most < minimumCalls) {
    const message = `needs ${minimumCalls} calls in ${show(millis(windowDuration))} to judge a rate, and the rate limiter lets at most ${most} through`
    yield [["circuitBreaker"], `${message}. Lower minimumCalls, or lengthen windowDuration`]
  }
  if (millis(recoveryTimeout) === 0) {
    yield [["circuitBreaker", "recoveryTimeout"], "is 0, so the breaker never stays open. Lengthen it"]
  }
}

/** Finds latency thresholds that no attempt lasts long enough to exceed. */
function* slowCallThresholds(pool: PoolConfig): Generator<Finding> {
  const attempt = attemptLimitOf(pool)
  const thresholds = [
    [["circuitBreaker", "slowCallDuration"], pool.circuitBreaker?.slowCallDuration],
    [["adaptive", "latencyThreshold"], pool.adaptive?.latencyThreshold],
    [["balancer", "ejection", "minLatency"], pool.balancer?.ejection?.minLatency]
  ] as const
  for (const [path, threshold] of thresholds) {
    const time = millis(threshold)
    if (time >= attempt.time) {
      yield [path, `is ${show(time)}, no shorter than ${attempt.name}, so no answer is ever that slow. Shorten it`]
    }
  }
}

function* chaos({ chaos }: PoolConfig): Generator<Finding> {
  if (chaos?.enabled === true && (chaos.errorRate ?? 0) + (chaos.latencyRate ?? 0) > 0) {
    yield [["chaos"], "is enabled, so requests are failed or delayed on purpose. Turn it off in production"]
  }
}

const weightsOf = ({ targets }: PoolConfig): ReadonlyArray<number> =>
  targets.map((target) => (Predicate.isString(target) ? 1 : (target.weight ?? 1))).filter((weight) => weight > 0)

function* balancing(pool: PoolConfig): Generator<Finding> {
  const weights = weightsOf(pool)
  const { strategy, ejection } = pool.balancer ?? {}
  if (weights.length === 0) return yield [["targets"], "all have a weight of 0, so every request is refused"]
  if ((strategy === "roundRobin" || strategy === "firstAvailable") && new Set(weights).size > 1) {
    const message = `is ${strategy}, which ignores the targets' weights`
    yield [["balancer", "strategy"], `${message}. Choose weighted, or remove them`]
  }
  if (ejection === undefined) return
  const { maxShare = 0.5 } = ejection
  if (Math.floor(maxShare * weights.length + 1e-9) === 0) {
    const message = `can eject nothing, because a maxShare of ${maxShare} is less than one target of ${weights.length}`
    yield [["balancer", "ejection"], `${message}. Raise maxShare, or add a target`]
  } else if (ejection.latencyFactor !== undefined && weights.length === 1) {
    yield [["balancer", "ejection", "latencyFactor"], "has no effect with one target, which has no peer. Remove it"]
  }
}

function* readiness({ required, healthCheck, circuitBreaker, balancer }: PoolConfig): Generator<Finding> {
  if (required === true && (healthCheck ?? circuitBreaker) === undefined && balancer?.ejection?.maxShare !== 1) {
    const message = "has no effect, because nothing can find the pool unhealthy"
    yield [["required"], `${message}. Add healthCheck or circuitBreaker`]
  }
}

function* caching({ cache, coalesce }: PoolConfig): Generator<Finding> {
  if (cache === undefined) return
  if (coalesce === false) yield [["coalesce"], "is false, but a cache always joins identical requests. Remove it"]
  if (Predicate.isObject(coalesce) && coalesce.maxBodyBytes !== undefined) {
    yield [["coalesce", "maxBodyBytes"], "has no effect beside a cache. Give it as cache.maxBodyBytes"]
  }
  if ((cache.maxBodyBytes ?? 0) > (cache.maxBytes ?? Infinity)) {
    yield [["cache", "maxBodyBytes"], "is more than maxBytes, so a body that large is never kept. Lower it"]
  }
}

/** For each error code, the policy that a pool must have to fail with it. */
const policyFor: Partial<Record<FailureCode, keyof PoolConfig>> = {
  CircuitOpen: "circuitBreaker",
  RateLimited: "rateLimiter",
  BulkheadFull: "bulkhead",
  Overloaded: "adaptive",
  TimedOut: "timeout",
  InjectedFault: "chaos"
}

function* fallback(pool: PoolConfig): Generator<Finding> {
  const { codes, statuses = [] } = pool.fallback ?? {}
  const canHappen = (code: FailureCode): boolean => policyFor[code] === undefined || pool[policyFor[code]] !== undefined
  if (codes !== undefined && statuses.length === 0 && !codes.some(canHappen)) {
    yield [["fallback", "codes"], "lists no failure that this pool's policies can give, so the fallback never serves"]
  }
}

const policyRules = [timeout, retries, hedges, extraAttempts, queues, breaker, slowCallThresholds, chaos]

export const lintPool = (pool: PoolConfig): ReadonlyArray<Finding> =>
  [...policyRules, balancing, readiness, caching, fallback].flatMap((rule) => [...rule(pool)])
