/** Keeps the results of lookups by key, makes one lookup for concurrent misses, and can serve stale values. */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import { dual } from "effect/Function"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import type { InvalidOptions } from "./Errors.ts"
import { ReadThrough } from "./internal/cache/readThrough.ts"
import { definition, type CacheHooks, type CacheSettings, type Lifetime } from "./internal/cache/settings.ts"
import { type CacheEvent, type CacheStats, metrics } from "./internal/cache/telemetry.ts"
import type { Through } from "./internal/coalesce/singleFlight.ts"
import { BackgroundFibers } from "./internal/runtime/backgroundFibers.ts"
import { type Reconfigure, makeReconfigure, validate } from "./internal/options/validate.ts"
import { makeMonitor, type Observable } from "./internal/telemetry/monitor.ts"
import { currentTimers } from "./internal/time/timers.ts"

export type { Lifetime }

/** The settings of a cache, which `reconfigure` can change. */
export interface Settings extends CacheSettings {}

/** What `make` takes: a name, the settings and any hooks. */
export interface Options<K, A, E = never> extends Settings, CacheHooks<K, A, E> {
  readonly name: string
}

/** The figures of a cache at one instant. */
export interface Stats extends CacheStats {}

/** What the `events` of a cache report. */
export type Event<K = unknown> = CacheEvent<K>

/** A value in a cache. */
export interface Stored<A> {
  readonly value: A
  /** The time since it was stored. */
  readonly age: Duration.Duration
  /** Whether its `ttl` has ended, so that it is only kept for a stale window. */
  readonly stale: boolean
}

/** A cache with keys `K` and values `A`, whose lookups fail with `E`. Any caller may get any other's value or error. */
export interface ResultCache<in out K, in out A, in out E = never> extends Observable<Stats, Event<K>> {
  /** Gives the key's value, and runs the lookup only if there is none and no other caller is fetching it. */
  readonly through: Through<K, A, E>
  /** The key's value if it is fresh. It counts as a hit or a miss, and waits for no lookup. */
  readonly get: (key: K) => Effect.Effect<Option.Option<A>>
  /** The key's value, fresh or stale. It counts as nothing, for statistics or for eviction. */
  readonly peek: (key: K) => Effect.Effect<Option.Option<Stored<A>>>
  /** Stores a value, which no lookup already running will overwrite. */
  readonly set: (key: K, value: A, lifetime?: Lifetime) => Effect.Effect<void>
  /** Removes the key's value. A lookup already running still answers its callers, but is not stored or shared. */
  readonly invalidate: (key: K) => Effect.Effect<void>
  /** Invalidates the keys that match. It asks about every key. */
  readonly invalidateWhere: (matches: (key: K) => boolean) => Effect.Effect<void>
  readonly invalidateAll: Effect.Effect<void>
  /** Keeps the values. New lifetimes apply to them too, and smaller bounds evict at once. */
  readonly reconfigure: Reconfigure<Settings>
}

/**
 * Makes a cache. Name the types that its lookups have: `ResultCache.make<UserId, User, NotFound>({ ... })`. Closing
 * the scope empties it and stops its background refreshes.
 */
export const make = Effect.fnUntraced(function* <K, A, E = never>(
  input: Options<K, A, E>
): Effect.fn.Return<ResultCache<K, A, E>, InvalidOptions, Scope.Scope> {
  const options = yield* validate(definition.options, input)
  const { name } = options
  const timers = yield* currentTimers
  const background = yield* BackgroundFibers.make
  const readThrough: ReadThrough<K, A, E> = new ReadThrough<K, A, E>(options, {
    name,
    hooks: options,
    timers,
    background,
    emitter: () => monitor.emit
  })
  const { store, flights, totals } = readThrough

  const stats = (): Stats => ({
    size: store.size,
    weight: store.weight,
    running: flights.running,
    hitRate: totals.hits === 0 ? 0 : totals.hits / (totals.hits + totals.misses),
    ...totals
  })
  const monitor = yield* makeMonitor<Stats, Event<K>>({ kind: "cache", name, stats }, metrics)

  const invalidate = (key: K): void => {
    flights.forget(key)
    store.delete(key)
  }
  yield* Effect.addFinalizer(() => Effect.sync(() => readThrough.close()))

  return {
    ...monitor.observable,
    through: dual(2, (lookup: Effect.Effect<A, E>, key: K) =>
      Effect.withFiber((caller) => readThrough.through(key, lookup, caller))
    ),
    get: (key) =>
      Effect.withFiberSucceed((caller) => {
        const entry = readThrough.findFresh(key, caller)
        if (entry !== undefined) return Option.some(entry.value)
        readThrough.recordMiss(key, caller)
        return Option.none()
      }),
    peek: (key) =>
      Effect.sync(() => {
        const now = timers.now()
        const entry = store.find(key)
        const freshness = entry && store.freshness(entry, now)
        return entry === undefined || freshness === "expired"
          ? Option.none()
          : Option.some({
              value: entry.value,
              age: Duration.millis(now - entry.storedAt),
              stale: freshness !== "fresh"
            })
      }),
    set: (key, value, lifetime) =>
      Effect.sync(() => {
        readThrough.put(key, value, lifetime)
        flights.forget(key)
      }),
    invalidate: (key) => Effect.sync(() => invalidate(key)),
    invalidateWhere: (matches) =>
      Effect.sync(() => [...store.keys(), ...flights.keys()].filter((key) => matches(key)).forEach(invalidate)),
    invalidateAll: Effect.sync(() => {
      flights.forgetAll()
      store.clear()
    }),
    reconfigure: makeReconfigure(definition.options, options, (next) => readThrough.reconfigure(next))
  }
})
