import type { Balancer, CircuitBreaker, Policy, ResultCache } from "@seawall/core"
import type { TargetFailure } from "./failures.ts"
import type { Targets } from "./targets.ts"

/** A target at one instant. */
export interface TargetStatus extends Balancer.TargetStats {
  /** The latest attempt that counted against it, or null if none has. */
  readonly lastFailure: TargetFailure | null
  /** How many of its attempts have failed for each cause. */
  readonly failureCauses: Readonly<Record<string, number>>
}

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
  readonly targets: ReadonlyArray<TargetStatus>
  /** The full stats of each of the pool's policies, under its key. */
  readonly policies: Policy.StackStats<Policy.Settings>
  readonly cache: ResultCache.Stats | null
}

export const statusOf = (
  name: string,
  hasHealthCheck: boolean,
  { list }: Targets,
  policies: Policy.StackStats<Policy.Settings>,
  balancer: Balancer.Stats,
  cache: ResultCache.Stats | null
): PoolStatus => {
  const { bulkhead, adaptive, circuitBreaker, rateLimiter } = policies
  const limiter = bulkhead ?? adaptive
  const failuresOf = new Map(list.map(({ id, value: part }) => [id, part.value.failures]))
  return {
    name,
    active: limiter?.active ?? balancer.active,
    available: limiter?.available ?? null,
    capacity: bulkhead?.capacity ?? adaptive?.limit ?? null,
    queued: (limiter?.queued ?? 0) + (rateLimiter?.queued ?? 0),
    breaker: circuitBreaker?.state ?? null,
    hasHealthCheck,
    targets: balancer.targets.map((stats) => {
      const failures = failuresOf.get(stats.id)
      return { ...stats, lastFailure: failures?.latest ?? null, failureCauses: { ...failures?.byCause } }
    }),
    policies,
    cache
  }
}
