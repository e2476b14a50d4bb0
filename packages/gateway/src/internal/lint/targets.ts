/** What a pool has around its policies, where that cannot work as it is written. */
import * as Predicate from "effect/Predicate"
import type { FailureCode, PoolConfig } from "../config/pool.ts"
import type { Finding } from "./finding.ts"

const weightsOf = ({ targets }: PoolConfig): ReadonlyArray<number> =>
  targets.map((target) => (Predicate.isString(target) ? 1 : (target.weight ?? 1))).filter((weight) => weight > 0)

function* balancing(pool: PoolConfig): Generator<Finding> {
  const weights = weightsOf(pool)
  const { strategy, ejection } = pool.balancer ?? {}
  if (weights.length === 0) return yield [["targets"], "all have a weight of 0, so every request is refused"]
  if ((strategy === "roundRobin" || strategy === "firstAvailable") && new Set(weights).size > 1) {
    yield [
      ["balancer", "strategy"],
      `is ${strategy}, which ignores the targets' weights. Choose weighted, or remove them`
    ]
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
    yield [
      ["required"],
      "has no effect, because nothing can find the pool unhealthy. Add healthCheck or circuitBreaker"
    ]
  }
}

function* sharing({ cache, coalesce }: PoolConfig): Generator<Finding> {
  if (cache === undefined) return
  if (coalesce === false) yield [["coalesce"], "is false, but a cache always joins identical requests. Remove it"]
  if (Predicate.isObject(coalesce) && coalesce.maxBodyBytes !== undefined) {
    yield [["coalesce", "maxBodyBytes"], "has no effect beside a cache. Give it as cache.maxBodyBytes"]
  }
  if ((cache.maxBodyBytes ?? 0) > (cache.maxBytes ?? Infinity)) {
    yield [["cache", "maxBodyBytes"], "is more than maxBytes, so a body that large is never kept. Lower it"]
  }
}

/** The policy without which a pool never fails with a code. */
const causes: Partial<Record<FailureCode, keyof PoolConfig>> = {
  CircuitOpen: "circuitBreaker",
  RateLimited: "rateLimiter",
  BulkheadFull: "bulkhead",
  Overloaded: "adaptive",
  TimedOut: "timeout",
  InjectedFault: "chaos"
}

function* fallback(pool: PoolConfig): Generator<Finding> {
  const { codes, statuses = [] } = pool.fallback ?? {}
  const canHappen = (code: FailureCode): boolean => causes[code] === undefined || pool[causes[code]] !== undefined
  if (codes !== undefined && statuses.length === 0 && !codes.some(canHappen)) {
    yield [["fallback", "codes"], "lists no failure that this pool's policies can give, so the fallback never serves"]
  }
}

export const targetFindings = (pool: PoolConfig): ReadonlyArray<Finding> =>
  [balancing, readiness, sharing, fallback].flatMap((rule) => [...rule(pool)])
