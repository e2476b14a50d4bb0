/**
 * Limits how often calls start: by token bucket, fixed window or sliding window.
 *
 * **Example**
 *
 * ```ts
 * import { RateLimiter } from "@seawall/core"
 * import { Effect } from "effect"
 *
 * declare const query: Effect.Effect<string, Error>
 *
 * const program = Effect.gen(function* () {
 *   const limiter = yield* RateLimiter.make({ name: "geocoder", capacity: 50, window: "1s", maxWait: "2s" })
 *   return yield* limiter.execute(query) // Fails with RateLimited if it would have to wait longer.
 * })
 * ```
 */
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { InvalidOptions, RateLimited } from "./Errors.ts"
import { CurrentKey, limitersOf } from "./internal/distributed/backend.ts"
import { invalidOptions, makeReconfigure, type Reconfigure, validate } from "./internal/options/validate.ts"
import { fromStage } from "./internal/pipeline/stage.ts"
import { type FindLimiter, RateLimitStage } from "./internal/rateLimiter/limiter.ts"
import { LimiterMap } from "./internal/rateLimiter/limiterMap.ts"
import { LocalLimiter } from "./internal/rateLimiter/localLimiter.ts"
import { keyedRateLimiter, rateLimiter } from "./internal/stack/settings.ts"
import type { EventBase } from "./internal/telemetry/hub.ts"
import { counter, gauge, type MetricSpec } from "./internal/telemetry/metrics.ts"
import { type AdmissionEvent, makeMonitor, type Observable } from "./internal/telemetry/monitor.ts"
import { type DurationInput, millisOr, toMillis } from "./internal/time/duration.ts"
import { currentTimers } from "./internal/time/timers.ts"
import type { Hooks, Tunable } from "./Policy.ts"

/** The settings of a rate limiter, which `reconfigure` can change. */
export interface Settings {
  /** The algorithm. Default: `slidingWindow` if `window` is given, and otherwise `tokenBucket`. */
  readonly strategy?: "tokenBucket" | "fixedWindow" | "slidingWindow" | undefined
  /** The size of the bucket, or the permits in each window. */
  readonly capacity: number
  /** For a token bucket: the permits added each second. */
  readonly refillRate?: number | undefined
  /** For a fixed or sliding window: its length. */
  readonly window?: DurationInput | undefined
  /** How long a call may wait for its permits. With 0, the default, it is rejected at once. */
  readonly maxWait?: DurationInput | undefined
  /** How many calls may wait. Default: 1,000. */
  readonly maxQueue?: number | undefined
  /** The longest pause that a retry-after hint can cause; 0 ignores hints. Default: a minute. */
  readonly maxPause?: DurationInput | undefined
}

/** What `make` takes: a name, the settings and any hooks. */
export interface Options extends Settings, Pick<Hooks, "retryAfter"> {
  readonly name: string
}

/** The stats of a rate limiter at one instant. */
export interface Stats {
  /** Whole permits that a new call could take without waiting. */
  readonly available: number
  readonly capacity: number
  readonly queued: number
  readonly paused: boolean
  readonly admitted: number
  readonly rejected: number
}

/** What the `events` of a rate limiter report. */
export type Event = EventBase &
  (AdmissionEvent<RateLimited> | { readonly _tag: "RateLimiterPaused"; readonly duration: Duration.Duration })

/** A limit on the permits that calls take over time. */
export interface RateLimiter extends Tunable<RateLimited>, Observable<Stats, Event> {
  /** Acquires permits, by default one, waiting in the queue for up to `maxWait`. */
  readonly acquire: (permits?: number) => Effect.Effect<void, RateLimited>
  /** Acquires permits, by default one, only if that needs no wait. */
  readonly tryAcquire: (permits?: number) => Effect.Effect<boolean>
  /** Whole permits that a new call could take without waiting. */
  readonly available: Effect.Effect<number>
  /** Admits no call for a while. A longer pause already in force stays. */
  readonly pause: (duration: DurationInput) => Effect.Effect<void>
  /** Permits already taken stay taken, so a change grants no fresh burst. */
  readonly reconfigure: Reconfigure<Settings>
}

const metrics: ReadonlyArray<MetricSpec<Stats>> = [
  gauge("rate_limiter_available", "Permits that can be taken without waiting", (stats) => stats.available),
  gauge("rate_limiter_queued", "Calls waiting for their turn", (stats) => stats.queued),
  counter("rate_limiter_admitted_total", "Calls given their permits", (stats) => stats.admitted),
  counter("rate_limiter_rejected_total", "Calls refused their permits", (stats) => stats.rejected)
]

/** Makes a rate limiter, which starts with all of its permits. When the scope closes, waiting calls are rejected. */
export const make: (options: Options) => Effect.Effect<RateLimiter, InvalidOptions, Scope.Scope> = Effect.fnUntraced(
  function* (input) {
    const options = yield* validate(rateLimiter.options, input)
    const { name } = options
    const timers = yield* currentTimers
    const stage: RateLimitStage = new RateLimitStage(options, timers, () => monitor.emit)
    const limiter = (yield* limitersOf(name))(yield* CurrentKey, options, stage)
    const find = () => limiter

    const stats = (): Stats => {
      const { admitted, rejected } = stage.admissions
      const { available, capacity, queued } = limiter
      return { available, capacity, queued, paused: limiter.pausedFor(timers.now()) > 0, admitted, rejected }
    }
    const monitor = yield* makeMonitor<Stats, Event>({ kind: "rateLimiter", name, stats }, metrics)
    yield* Effect.addFinalizer(() => Effect.sync(() => limiter.close()))

    return {
      ...monitor.observable,
      ...fromStage<RateLimited>({ wrap: (next) => stage.wrap(find, next) }),
      acquire: (permits = 1) => stage.acquire(find, permits),
      tryAcquire: (permits = 1) => stage.tryAcquire(find, permits),
      available: Effect.suspend(() => limiter.count()),
      pause: (duration) => stage.pause(find, duration),
      reconfigure: makeReconfigure(rateLimiter.options, options, (next) => limiter.reconfigure((stage.options = next)))
    }
  }
)

/** The limit that each key gets, and the bound on keys. */
export interface KeyedSettings extends Settings {
  /** How many keys are tracked at once. Default: 100,000. */
  readonly maxKeys?: number | undefined
}

/** What `makeKeyed` takes: a name, the settings and any hook. */
export interface KeyedOptions extends KeyedSettings, Pick<Hooks, "retryAfter"> {
  readonly name: string
}

/** The stats of a keyed limiter at one instant, over all of its keys. */
export interface KeyedStats {
  /** The keys that are tracked. A key that has all of its permits back may be evicted at any time. */
  readonly keys: number
  readonly maxKeys: number
  /** Keys that were evicted at `maxKeys`, before their permits were back. */
  readonly evictedEarly: number
  readonly admitted: number
  readonly rejected: number
}

/** A rate limit for each key, all with the same settings. */
export interface Keyed extends Observable<KeyedStats, Event> {
  /** The policy for one key. It holds nothing, so it can be kept or made for each call. */
  readonly forKey: (key: string) => Tunable<RateLimited>
  /** Acquires a key's permits, by default one, waiting in the queue for up to `maxWait`. */
  readonly acquire: (key: string, permits?: number) => Effect.Effect<void, RateLimited>
  /** Acquires a key's permits, by default one, only if that needs no wait. */
  readonly tryAcquire: (key: string, permits?: number) => Effect.Effect<boolean>
  /** Whole permits that a new call for the key could take without waiting. */
  readonly available: (key: string) => Effect.Effect<number>
  /** Admits no call for the key for a while. A longer pause already in force stays. */
  readonly pause: (key: string, duration: DurationInput) => Effect.Effect<void>
  /** Changes the settings of every key. Permits already taken stay taken. */
  readonly reconfigure: Reconfigure<KeyedSettings>
}

const DEFAULT_MAX_KEYS = 100_000

const keyedMetrics: ReadonlyArray<MetricSpec<KeyedStats>> = [
  gauge("rate_limiter_keys", "Keys that are remembered", (stats) => stats.keys),
  counter("rate_limiter_evicted_early_total", "Keys forgotten for want of room", (stats) => stats.evictedEarly),
  counter("rate_limiter_admitted_total", "Calls given their permits", (stats) => stats.admitted),
  counter("rate_limiter_rejected_total", "Calls refused their permits", (stats) => stats.rejected)
]

/** Settings whose durations are numbers, so that they are not parsed again for each key. */
const withMillis = (settings: Settings): Settings => ({
  ...settings,
  window: settings.window === undefined ? undefined : toMillis(settings.window),
  maxWait: millisOr(settings.maxWait, 0)
})

/**
 * Makes a rate limit for each key, such as a tenant or a client's address. A new key costs far less than in a
 * `KeyedPolicy`. At `maxKeys`, a new key evicts the least recently used one.
 */
export const makeKeyed: (options: KeyedOptions) => Effect.Effect<Keyed, InvalidOptions, Scope.Scope> =
  Effect.fnUntraced(function* (input) {
    const options = yield* validate(keyedRateLimiter.options, input)
    const { name } = options
    const timers = yield* currentTimers
    const makeLimiter = yield* limitersOf(name)
    const stage: RateLimitStage = new RateLimitStage(options, timers, () => monitor.emit)
    let settings = withMillis(options)
    const keys = new LimiterMap(options.maxKeys ?? DEFAULT_MAX_KEYS, (key) => makeLimiter(key, settings, stage))

    const stats = (): KeyedStats => {
      const { admitted, rejected } = stage.admissions
      return { keys: keys.size, maxKeys: keys.maxKeys, evictedEarly: keys.evictedEarly, admitted, rejected }
    }
    const source = { kind: "keyedRateLimiter", name, stats }
    const monitor = yield* makeMonitor<KeyedStats, Event>(source, keyedMetrics)

    /** A closed limiter, which rejects the calls of every key once the scope has closed. */
    let closed: LocalLimiter | undefined
    yield* Effect.addFinalizer(() =>
      Effect.sync(() => {
        closed = new LocalLimiter(settings, timers, stage)
        closed.close()
        keys.forEach((limiter) => limiter.close())
      })
    )

    const validKey = (key: string): string => {
      // Otherwise all the clients that omit a header would silently share the key `undefined`.
      if (typeof key !== "string") throw invalidOptions(name, [{ path: ["key"], message: "must be a string" }])
      return key
    }
    const findFor =
      (key: string): FindLimiter =>
      () =>
        closed ?? keys.use(validKey(key))

    return {
      ...monitor.observable,
      forKey: (key) => fromStage<RateLimited>({ wrap: (next) => stage.wrap(findFor(key), next) }),
      acquire: (key, permits = 1) => stage.acquire(findFor(key), permits),
      tryAcquire: (key, permits = 1) => stage.tryAcquire(findFor(key), permits),
      // Reading a key's count adds no key, so it evicts none.
      available: (key) => Effect.suspend(() => (keys.peek(validKey(key)) ?? makeLimiter(key, settings, stage)).count()),
      pause: (key, duration) => stage.pause(findFor(key), duration),
      reconfigure: makeReconfigure(keyedRateLimiter.options, options, (next) => {
        stage.options = next
        settings = withMillis(next)
        keys.trim((keys.maxKeys = next.maxKeys ?? DEFAULT_MAX_KEYS))
        keys.forEach((limiter) => limiter.reconfigure(settings))
      })
    }
  })
