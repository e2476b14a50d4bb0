/** Limits how often calls start: by token bucket, fixed window or sliding window. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { InvalidOptions, RateLimited } from "./Errors.ts"
import { type Reconfigure, makeReconfigure, validate } from "./internal/options/validate.ts"
import type { Hooks } from "./internal/pipeline/hooks.ts"
import { fromStage, type Tunable } from "./internal/pipeline/stage.ts"
import { type Keyed, type KeyedOptions, type KeyedStats, makeKeyed as keyed } from "./internal/rateLimiter/keyed.ts"
import { RateLimitStage, type LimiterEvent } from "./internal/rateLimiter/limiter.ts"
import { type KeyedRateSettings, rateLimiter, type RateSettings } from "./internal/rateLimiter/settings.ts"
import { CurrentKey, limitersOf } from "./internal/distributed/backend.ts"
import type { EventBase } from "./internal/telemetry/hub.ts"
import { counter, gauge, type MetricSpec } from "./internal/telemetry/metrics.ts"
import { makeMonitor, type Observable } from "./internal/telemetry/monitor.ts"
import type { DurationInput } from "./internal/time/duration.ts"
import { currentTimers } from "./internal/time/timers.ts"

export type { Keyed, KeyedOptions, KeyedStats }

/** The limit that each key gets, and the bound on keys. */
export interface KeyedSettings extends KeyedRateSettings {}

/** The settings of a rate limiter, which `reconfigure` can change. */
export interface Settings extends RateSettings {}

/** What `make` takes: a name, the settings and any hooks. */
export interface Options extends Settings, Pick<Hooks, "retryAfter"> {
  readonly name: string
}

/** The figures of a rate limiter at one instant. */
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
export type Event = EventBase & LimiterEvent

/** A limit on the permits that calls take over time. */
export interface RateLimiter extends Tunable<RateLimited>, Observable<Stats, Event> {
  /** Takes permits, by default one, waiting in turn for up to `maxWait`. */
  readonly acquire: (permits?: number) => Effect.Effect<void, RateLimited>
  /** Takes permits, by default one, only if that needs no wait. */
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

/** Makes a rate limiter, which starts with all of its permits. When the scope closes, waiting calls are refused. */
export const make: (options: Options) => Effect.Effect<RateLimiter, InvalidOptions, Scope.Scope> = Effect.fnUntraced(
  function* (input) {
    const options = yield* validate(rateLimiter.options, input)
    const { name } = options
    const timers = yield* currentTimers
    const desk: RateLimitStage = new RateLimitStage(options, timers, () => monitor.emit)
    const limiter = (yield* limitersOf(name))(yield* CurrentKey, options, desk)
    const find = () => limiter

    const stats = (): Stats => {
      const { admitted, rejected } = desk.admissions
      const { available, capacity, queued } = limiter
      return { available, capacity, queued, paused: limiter.pausedFor(timers.now()) > 0, admitted, rejected }
    }
    const monitor = yield* makeMonitor<Stats, Event>({ kind: "rateLimiter", name, stats }, metrics)
    yield* Effect.addFinalizer(() => Effect.sync(() => limiter.close()))

    return {
      ...monitor.observable,
      ...fromStage<RateLimited>({ wrap: (next) => desk.wrap(find, next) }),
      acquire: (permits = 1) => desk.acquire(find, permits),
      tryAcquire: (permits = 1) => desk.tryAcquire(find, permits),
      available: Effect.suspend(() => limiter.count()),
      pause: (duration) => desk.pause(find, duration),
      reconfigure: makeReconfigure(rateLimiter.options, options, (next) => limiter.reconfigure((desk.options = next)))
    }
  }
)

/**
 * Makes a rate limit for each key, such as a tenant or a client's address. A new key costs far less than in a
 * `KeyedPolicy`. At `maxKeys` it takes the place of the key that has gone unused for longest.
 */
export const makeKeyed: (options: KeyedOptions) => Effect.Effect<Keyed, InvalidOptions, Scope.Scope> = keyed
