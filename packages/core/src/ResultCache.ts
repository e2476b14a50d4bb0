/**
 * Caches the results of lookups by key. Concurrent misses share one lookup, and stale values can be served.
 *
 * **Example**
 *
 * ```ts
 * import { ResultCache } from "@seawall/core"
 * import { Effect } from "effect"
 *
 * declare const fetchPrice: (sku: string) => Effect.Effect<number, Error>
 *
 * const makePrices = Effect.gen(function* () {
 *   const cache = yield* ResultCache.make<string, number, Error>({ name: "prices", maxSize: 10_000, ttl: "1 minute" })
 *   return (sku: string) => cache.through(fetchPrice(sku), sku)
 * })
 * ```
 */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import { dual } from "effect/Function"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import type { Settings as CoalesceSettings } from "./Coalesce.ts"
import type { InvalidOptions } from "./Errors.ts"
import { ReadThrough } from "./internal/cache/readThrough.ts"
import { cacheOptions } from "./internal/cache/settings.ts"
import { makeReconfigure, type Reconfigure, validate } from "./internal/options/validate.ts"
import { BackgroundFibers } from "./internal/runtime/backgroundFibers.ts"
import type { EventBase } from "./internal/telemetry/hub.ts"
import { counter, gauge, type MetricSpec } from "./internal/telemetry/metrics.ts"
import { makeMonitor, type Observable } from "./internal/telemetry/monitor.ts"
import type { DurationInput } from "./internal/time/duration.ts"
import { currentTimers } from "./internal/time/timers.ts"
import type { Classifier } from "./Policy.ts"

/** How long a value may be used. Both stale windows start when `ttl` ends. */
export interface Lifetime {
  /** How long a value is fresh. Zero means that it is not stored. By default it is fresh until it is evicted. */
  readonly ttl?: DurationInput | undefined
  /** How long a stale value is served at once, while it is refreshed in the background. Default: 0. */
  readonly staleWhileRevalidate?: DurationInput | undefined
  /** How long a stale value is served in place of a failed lookup. Default: 0. */
  readonly staleIfError?: DurationInput | undefined
}

/** The settings of a cache, which `reconfigure` can change. */
export interface Settings extends Lifetime, CoalesceSettings {
  /** The maximum number of values. */
  readonly maxSize: number
  /** The maximum total weight of the values, by `weigh`. By default there is no limit. */
  readonly maxWeight?: number | undefined
  /** Which value is evicted first: the least recently used (the default), the least frequently used, or the oldest. */
  readonly eviction?: "lru" | "lfu" | "fifo" | undefined
  /** How many background refreshes may run at once. Default: 100. */
  readonly maxRefreshes?: number | undefined
}

/** What `make` takes: a name, the settings and any hooks. */
export interface Options<K, A, E = never> extends Settings, Classifier<A, E> {
  readonly name: string
  /** The weight of a value, such as its size in bytes. `maxWeight` requires it. */
  readonly weigh?: ((value: A, key: K) => number) | undefined
  /** Overrides the lifetime of one value. Omitted fields come from the cache's settings. */
  readonly lifetime?: ((value: A, key: K) => Lifetime | undefined) | undefined
}

/** A cache's gauges and totals at one instant. */
export interface Stats {
  /** The number and total weight of the values. Expired values count until they are dropped. */
  readonly size: number
  readonly weight: number
  /** Lookups in flight, including background refreshes. */
  readonly running: number
  /** `hits / (hits + misses)` since the cache was made, or 0 before the first call. */
  readonly hitRate: number
  /** Calls served from the cache without a wait, and those of them that got a stale value. */
  readonly hits: number
  readonly staleHits: number
  /** Calls that found no usable value, and those of them that joined a lookup in flight. */
  readonly misses: number
  readonly shared: number
  /** Calls that got a stored value because their lookup failed. */
  readonly staleOnError: number
  /** Background refreshes started, and those of them that failed or were interrupted. */
  readonly refreshes: number
  readonly refreshFailures: number
  /** Values evicted to stay within the limits, and values dropped because they had expired. */
  readonly evictions: number
  readonly expirations: number
}

/** What the `events` of a cache report. */
export type Event<K = unknown> = EventBase & { readonly key: K } & (
    | { readonly _tag: "CacheHit"; readonly stale: boolean }
    | { readonly _tag: "CacheMiss" }
    | { readonly _tag: "CacheStaleOnError" }
    | { readonly _tag: "CacheRefreshed" }
    | { readonly _tag: "CacheRefreshFailed" }
    | { readonly _tag: "CacheEvicted"; readonly reason: "capacity" | "expired" }
  )

/** A value in a cache. */
export interface Stored<A> {
  readonly value: A
  /** The time since it was stored. */
  readonly age: Duration.Duration
  /** Whether its `ttl` has ended, so that it is only kept for a stale window. */
  readonly stale: boolean
}

/** A cache with keys `K` and values `A`, whose lookups fail with `E`. Any caller may get another's value or error. */
export interface ResultCache<in out K, in out A, in out E = never> extends Observable<Stats, Event<K>> {
  /** Returns the key's value. On a miss, joins the lookup in flight or starts `lookup` in a scope of its own. */
  readonly through: {
    (key: K): <R>(lookup: Effect.Effect<A, E, R>) => Effect.Effect<A, E, Exclude<R, Scope.Scope>>
    <R>(lookup: Effect.Effect<A, E, R>, key: K): Effect.Effect<A, E, Exclude<R, Scope.Scope>>
  }
  /** Returns the key's value if it is fresh. The call counts as a hit or a miss, and waits for no lookup. */
  readonly get: (key: K) => Effect.Effect<Option.Option<A>>
  /** Returns the key's value, fresh or stale, without affecting the stats or the order of eviction. */
  readonly peek: (key: K) => Effect.Effect<Option.Option<Stored<A>>>
  /** Stores a value. A lookup that is already in flight will not overwrite it. */
  readonly set: (key: K, value: A, lifetime?: Lifetime) => Effect.Effect<void>
  /** Removes the key's value. A lookup in flight still returns to its callers, but is neither stored nor joined. */
  readonly invalidate: (key: K) => Effect.Effect<void>
  /** Invalidates the keys that match. `matches` is called for every key. */
  readonly invalidateWhere: (matches: (key: K) => boolean) => Effect.Effect<void>
  readonly invalidateAll: Effect.Effect<void>
  /** Keeps the stored values. New lifetimes apply to them too, and lower limits evict at once. */
  readonly reconfigure: Reconfigure<Settings>
}

const calls = (result: string, read: (stats: Stats) => number) =>
  counter("cache_calls_total", "Calls by what they found", read, { result })

const evictions = (reason: string, read: (stats: Stats) => number) =>
  counter("cache_evictions_total", "Values dropped, by reason", read, { reason })

const metrics: ReadonlyArray<MetricSpec<Stats>> = [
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

/**
 * Makes a cache. Pass the types of its lookups: `ResultCache.make<UserId, User, NotFound>({ ... })`. Closing the scope
 * empties the cache and interrupts its background refreshes.
 */
export const make = Effect.fnUntraced(function* <K, A, E = never>(
  input: Options<K, A, E>
): Effect.fn.Return<ResultCache<K, A, E>, InvalidOptions, Scope.Scope> {
  const options = yield* validate(cacheOptions, input)
  const timers = yield* currentTimers
  const background = yield* BackgroundFibers.make
  const emitter = () => monitor.emit
  const cache: ReadThrough<K, A, E> = new ReadThrough<K, A, E>({ options, timers, background, emitter })
  const { store, flights, totals } = cache

  const stats = (): Stats => ({
    size: store.size,
    weight: store.weight,
    running: flights.running,
    hitRate: totals.hits === 0 ? 0 : totals.hits / (totals.hits + totals.misses),
    ...totals
  })
  const monitor = yield* makeMonitor<Stats, Event<K>>({ kind: "cache", name: options.name, stats }, metrics)

  const invalidate = (key: K): void => {
    flights.forget(key)
    store.delete(key)
  }
  yield* Effect.addFinalizer(() => Effect.sync(() => cache.close()))

  return {
    ...monitor.observable,
    through: dual(2, (lookup: Effect.Effect<A, E>, key: K) =>
      Effect.withFiber((caller) => cache.through(key, lookup, caller))
    ),
    get: (key) =>
      Effect.withFiberSucceed((caller) => {
        const entry = cache.findFresh(key, caller)
        if (entry !== undefined) return Option.some(entry.value)
        cache.recordMiss(key, caller)
        return Option.none()
      }),
    peek: (key) =>
      Effect.sync(() => {
        const now = timers.now()
        const entry = store.find(key)
        const freshness = entry && store.freshness(entry, now)
        if (entry === undefined || freshness === "expired") return Option.none()
        const age = Duration.millis(now - entry.storedAt)
        return Option.some({ value: entry.value, age, stale: freshness !== "fresh" })
      }),
    set: (key, value, lifetime) =>
      Effect.sync(() => {
        cache.put(key, value, lifetime)
        flights.forget(key)
      }),
    invalidate: (key) => Effect.sync(() => invalidate(key)),
    invalidateWhere: (matches) =>
      Effect.sync(() => [...store.keys(), ...flights.keys()].filter((key) => matches(key)).forEach(invalidate)),
    invalidateAll: Effect.sync(() => {
      flights.forgetAll()
      store.clear()
    }),
    reconfigure: makeReconfigure(cacheOptions, options, (next) => cache.reconfigure(next))
  }
})
