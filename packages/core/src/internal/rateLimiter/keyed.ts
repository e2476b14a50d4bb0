import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { InvalidOptions, RateLimited } from "../../Errors.ts"
import { invalidOptions, type Reconfigure, makeReconfigure, validate } from "../options/validate.ts"
import type { Hooks } from "../pipeline/hooks.ts"
import { fromStage, type Tunable } from "../pipeline/stage.ts"
import { limitersOf } from "../distributed/backend.ts"
import type { EventBase } from "../telemetry/hub.ts"
import { counter, gauge, type MetricSpec } from "../telemetry/metrics.ts"
import { makeMonitor, type Observable } from "../telemetry/monitor.ts"
import { type DurationInput, millisOr, toMillis } from "../time/duration.ts"
import { currentTimers } from "../time/timers.ts"
import { LimiterMap } from "./limiterMap.ts"
import { RateLimitStage, type Find, type LimiterEvent } from "./limiter.ts"
import { DEFAULT_MAX_KEYS, keyedRateLimiter, type KeyedRateSettings, type RateSettings } from "./settings.ts"
import { LocalLimiter } from "./localLimiter.ts"

/** What `makeKeyed` takes: a name, the settings and any hook. */
export interface KeyedOptions extends KeyedRateSettings, Pick<Hooks, "retryAfter"> {
  readonly name: string
}

/** A keyed limiter's figures at one instant, over all of its keys. */
export interface KeyedStats {
  /** Keys that are remembered. One that has all of its permits back may be forgotten at any time. */
  readonly keys: number
  readonly maxKeys: number
  /** Keys that were forgotten for want of room, before their permits were back. */
  readonly evictedEarly: number
  readonly admitted: number
  readonly rejected: number
}

/** A rate limit for each key, all with the same settings. */
export interface Keyed extends Observable<KeyedStats, EventBase & LimiterEvent> {
  /** The policy for one key. It holds nothing, so it can be kept or made for each call. */
  readonly forKey: (key: string) => Tunable<RateLimited>
  /** Takes a key's permits, by default one, waiting in turn for up to `maxWait`. */
  readonly acquire: (key: string, permits?: number) => Effect.Effect<void, RateLimited>
  /** Takes a key's permits, by default one, only if that needs no wait. */
  readonly tryAcquire: (key: string, permits?: number) => Effect.Effect<boolean>
  /** Whole permits that a new call for the key could take without waiting. */
  readonly available: (key: string) => Effect.Effect<number>
  /** Admits no call for the key for a while. A longer pause already in force stays. */
  readonly pause: (key: string, duration: DurationInput) => Effect.Effect<void>
  /** Changes the settings of every key. Permits already taken stay taken. */
  readonly reconfigure: Reconfigure<KeyedRateSettings>
}

const metrics: ReadonlyArray<MetricSpec<KeyedStats>> = [
  gauge("rate_limiter_keys", "Keys that are remembered", (stats) => stats.keys),
  counter("rate_limiter_evicted_early_total", "Keys forgotten for want of room", (stats) => stats.evictedEarly),
  counter("rate_limiter_admitted_total", "Calls given their permits", (stats) => stats.admitted),
  counter("rate_limiter_rejected_total", "Calls refused their permits", (stats) => stats.rejected)
]

/** Settings whose durations are numbers, so that they are not parsed again for each key. */
const parsed = (settings: RateSettings): RateSettings => ({
  ...settings,
  window: settings.window === undefined ? undefined : toMillis(settings.window),
  maxWait: millisOr(settings.maxWait, 0)
})

export const makeKeyed = Effect.fnUntraced(function* (
  input: KeyedOptions
): Effect.fn.Return<Keyed, InvalidOptions, Scope.Scope> {
  const options = yield* validate(keyedRateLimiter.options, input)
  const { name } = options
  const timers = yield* currentTimers
  const makeLimiter = yield* limitersOf(name)
  const desk: RateLimitStage = new RateLimitStage(options, timers, () => monitor.emit)
  let settings = parsed(options)
  const keys = new LimiterMap(options.maxKeys ?? DEFAULT_MAX_KEYS, (key) => makeLimiter(key, settings, desk))

  const stats = (): KeyedStats => {
    const { admitted, rejected } = desk.admissions
    return { keys: keys.size, maxKeys: keys.maxKeys, evictedEarly: keys.evictedEarly, admitted, rejected }
  }
  const source = { kind: "keyedRateLimiter", name, stats }
  const monitor = yield* makeMonitor<KeyedStats, EventBase & LimiterEvent>(source, metrics)

  /** Stands for every key once the scope has closed. */
  let closed: LocalLimiter | undefined
  yield* Effect.addFinalizer(() =>
    Effect.sync(() => {
      closed = new LocalLimiter(settings, timers, desk)
      closed.close()
      keys.forEach((limiter) => limiter.close())
    })
  )

  const checked = (key: string): string => {
    // A missing header would otherwise quietly make one tenant of everyone who left it out.
    if (typeof key !== "string") throw invalidOptions(name, [{ path: ["key"], message: "must be a string" }])
    return key
  }
  const finder =
    (key: string): Find =>
    () =>
      closed ?? keys.use(checked(key))

  return {
    ...monitor.observable,
    forKey: (key) => fromStage<RateLimited>({ wrap: (next) => desk.wrap(finder(key), next) }),
    acquire: (key, permits = 1) => desk.acquire(finder(key), permits),
    tryAcquire: (key, permits = 1) => desk.tryAcquire(finder(key), permits),
    // Asking about a key takes no other's place.
    available: (key) => Effect.suspend(() => (keys.peek(checked(key)) ?? makeLimiter(key, settings, desk)).count()),
    pause: (key, duration) => desk.pause(finder(key), duration),
    reconfigure: makeReconfigure(keyedRateLimiter.options, options, (next) => {
      desk.options = next
      settings = parsed(next)
      keys.trim((keys.maxKeys = next.maxKeys ?? DEFAULT_MAX_KEYS))
      keys.forEach((limiter) => limiter.reconfigure(settings))
    })
  }
})
