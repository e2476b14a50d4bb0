import type { Balancer, CircuitBreaker, Policy, ResultCache } from "@seawall/core"

/** A pool at one instant, as `/api/pools` gives it. What the pool has no policy for is null. */
export interface PoolStatus {
  readonly name: string
  /** Attempts in progress, counting those whose body is still streaming. */
  readonly active: number
  /** Free permits of the bulkhead or the adaptive limit, and its size. */
  readonly available: number | null
  readonly capacity: number | null
  /** Requests waiting for a permit, or for their turn at the rate limiter. */
  readonly queued: number
  readonly breaker: CircuitBreaker.State | null
  /** Whether it has a `healthCheck`. Without one a target is `healthy` unless it is ejected, whatever it answers. */
  readonly hasHealthCheck: boolean
  readonly targets: ReadonlyArray<Balancer.TargetStats>
  /** The full stats of each of the pool's policies, under its key. */
  readonly policies: Policy.StackStats<Policy.Settings>
  readonly cache: ResultCache.Stats | null
}

export const statusOf = (
  name: string,
  hasHealthCheck: boolean,
  policies: Policy.StackStats<Policy.Settings>,
  balancer: Balancer.Stats,
  cache: ResultCache.Stats | null
): PoolStatus => {
  const { bulkhead, adaptive, circuitBreaker, rateLimiter } = policies
  const limiter = bulkhead ?? adaptive
  return {
    name,
    active: limiter?.active ?? balancer.active,
    available: limiter?.available ?? null,
    capacity: bulkhead?.capacity ?? adaptive?.limit ?? null,
    queued: (limiter?.queued ?? 0) + (rateLimiter?.queued ?? 0),
    breaker: circuitBreaker?.state ?? null,
    hasHealthCheck,
    targets: balancer.targets,
    policies,
    cache
  }
}
