import type { EventBase } from "../telemetry/hub.ts"
import { counter, gauge, type MetricSpec } from "../telemetry/metrics.ts"
import type { DropReason } from "./store.ts"

export interface CacheTotals {
  /** Calls answered from the cache at once, and those of them that got a stale value. */
  hits: number
  staleHits: number
  /** Calls that found no value to use at once, and those of them that shared another's lookup. */
  misses: number
  shared: number
  /** Failed lookups that a stored value stood in for, counted for each caller. */
  staleOnError: number
  /** Background refreshes started, and those of them that failed or were given up. */
  refreshes: number
  refreshFailures: number
  /** Values dropped to make room, and values dropped because they had expired. */
  evictions: number
  expirations: number
}

export interface CacheStats extends Readonly<CacheTotals> {
  /** The values held, and their weight. Expired ones count until they are dropped. */
  readonly size: number
  readonly weight: number
  /** Lookups that are running, refreshes among them. */
  readonly running: number
  /** `hits / (hits + misses)` since the cache was made, or 0 before the first call. */
  readonly hitRate: number
}

export type CacheEvent<K> = EventBase & { readonly key: K } & (
    | { readonly _tag: "CacheHit"; readonly stale: boolean }
    | { readonly _tag: "CacheMiss" }
    | { readonly _tag: "CacheStaleOnError" }
    | { readonly _tag: "CacheRefreshed" }
    | { readonly _tag: "CacheRefreshFailed" }
    | { readonly _tag: "CacheEvicted"; readonly reason: DropReason }
  )

type Read = (stats: CacheStats) => number

const calls = (result: string, read: Read) => counter("cache_calls_total", "Calls by what they found", read, { result })

const evictions = (reason: DropReason, read: Read) =>
  counter("cache_evictions_total", "Values dropped, by reason", read, { reason })

export const metrics: ReadonlyArray<MetricSpec<CacheStats>> = [
  gauge("cache_size", "Values held", (stats) => stats.size),
  gauge("cache_weight", "The weight of the values held", (stats) => stats.weight),
  gauge("cache_running", "Lookups that are running", (stats) => stats.running),
  calls("hit", (stats) => stats.hits - stats.staleHits),
  calls("stale", (stats) => stats.staleHits),
  calls("miss", (stats) => stats.misses),
  counter("cache_shared_total", "Misses that shared another's lookup", (stats) => stats.shared),
  counter("cache_stale_on_error_total", "Failures that a stored value stood in for", (stats) => stats.staleOnError),
  counter("cache_refreshes_total", "Background refreshes started", (stats) => stats.refreshes),
  counter("cache_refresh_failures_total", "Background refreshes that failed", (stats) => stats.refreshFailures),
  evictions("capacity", (stats) => stats.evictions),
  evictions("expired", (stats) => stats.expirations)
]
