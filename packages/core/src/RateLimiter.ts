/** Limits how often calls start: by token bucket, fixed window or sliding window. */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Scope from "effect/Scope"
import { type InvalidOptions, RateLimited } from "./Errors.ts"
import { cheapError } from "./internal/errors.ts"
import { invalidOptions, type Reconfigure, reconfigurer, validate } from "./internal/options/settings.ts"
import type { Handler } from "./internal/pipeline/call.ts"
import { retryAfterMillis, wasRejected } from "./internal/pipeline/classify.ts"
import type { Hooks } from "./internal/pipeline/hooks.ts"
import { fromStage, type Tunable } from "./internal/pipeline/stage.ts"
import { rateLimiter, type RateSettings } from "./internal/rate/settings.ts"
import { Turnstile } from "./internal/rate/turnstile.ts"
import { type AdmissionEvent, Admissions } from "./internal/telemetry/admissions.ts"
import type { EventBase } from "./internal/telemetry/hub.ts"
import { counter, gauge, type MetricSpec } from "./internal/telemetry/metrics.ts"
import { makeMonitor, type Observable } from "./internal/telemetry/monitor.ts"
import { remainingMillis } from "./internal/time/deadline.ts"
import { type DurationInput, formatMillis, millisOr, toMillis } from "./internal/time/duration.ts"
import { currentTimers } from "./internal/time/timers.ts"

export interface Settings extends RateSettings {}

export interface Options extends Settings, Pick<Hooks, "retryAfter"> {
  readonly name: string
}

export interface Stats {
  /** Whole permits that a new call could take without waiting. */
  readonly available: number
  readonly capacity: number
  readonly queued: number
  readonly paused: boolean
  readonly admitted: number
  readonly rejected: number
}

export type Event = EventBase &
  (AdmissionEvent<RateLimited> | { readonly _tag: "RateLimiterPaused"; readonly duration: Duration.Duration })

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

const refusal = (policy: string, why: number | "tooHeavy" | "closed"): RateLimited => {
  const subject = `Rate limiter "${policy}"`
  if (typeof why === "number") {
    const message = `${subject} has no permit left. Try again in ${formatMillis(why)}.`
    return cheapError(RateLimited, { policy, message, retryAfter: Duration.millis(why) })
  }
  const message =
    why === "closed"
      ? `${subject} is closed. Keep the scope that made it open for as long as it is used.`
      : `${subject} can never admit this call, whose weight is above its capacity. Split the call, or raise capacity.`
  return cheapError(RateLimited, { policy, message })
}

const isAmount = (amount: number): boolean => Number.isFinite(amount) && amount >= 0

/** Makes a rate limiter, which starts with all of its permits. When the scope closes, waiting calls are refused. */
export const make: (options: Options) => Effect.Effect<RateLimiter, InvalidOptions, Scope.Scope> = Effect.fnUntraced(
  function* (input) {
    const options = yield* validate(rateLimiter.options, input)
    const { name } = options
    const timers = yield* currentTimers
    let settings: Settings = options
    const admissions: Admissions<RateLimited> = new Admissions("rate_limiter", () => monitor.emit)

    const turnstile: Turnstile<RateLimited> = new Turnstile(options, timers, {
      admitted: (fiber, waited) => admissions.admit(fiber, waited),
      refused: (fiber, why) => admissions.reject(fiber, refusal(name, why))
    })
    const stats = (): Stats => {
      const { admitted, rejected } = admissions
      const { available, capacity, queued } = turnstile
      return { available, capacity, queued, paused: turnstile.pausedFor(timers.now()) > 0, admitted, rejected }
    }
    const monitor = yield* makeMonitor<Stats, Event>({ kind: "rateLimiter", name, stats }, metrics)
    yield* Effect.addFinalizer(() => Effect.sync(() => turnstile.close()))

    const notAnAmount = (option: string) =>
      Effect.die(invalidOptions(name, [{ path: [option], message: "must be finite, and zero or more" }]))

    const pause = (millis: number): void => {
      if (millis === 0) return
      turnstile.pause(millis)
      monitor.emit?.({ _tag: "RateLimiterPaused", duration: Duration.millis(millis) })
    }

    const wrap = (next: Handler): Handler => {
      const heedingHints: Handler = (call, fiber) =>
        Effect.onExitPrimitive(next(call, fiber), (exit) => {
          // With no hook, only an error can carry a hint: a remote service's own rejection.
          if (Exit.isSuccess(exit) && (call.options.retryAfter ?? options.retryAfter) === undefined) return undefined
          const hint = wasRejected(exit) ? 0 : retryAfterMillis(exit, options, call)
          if (hint > 0) pause(Math.min(hint, millisOr(settings.maxPause, 60_000)))
          return undefined
        })
      return (call, fiber) => {
        const { weight = 1 } = call.options
        if (!isAmount(weight)) return notAnAmount("weight")
        if (remainingMillis(fiber) > 0 && turnstile.tryTake(weight, fiber)) return heedingHints(call, fiber)
        call.waiting = true
        return Effect.flatMap(turnstile.take(weight, fiber), () => {
          call.waitedUntil = timers.now()
          return heedingHints(call, fiber)
        })
      }
    }

    return {
      ...monitor.observable,
      ...fromStage<RateLimited>({ wrap }),
      acquire: (permits = 1) =>
        isAmount(permits) ? Effect.withFiber((fiber) => turnstile.take(permits, fiber)) : notAnAmount("permits"),
      tryAcquire: (permits = 1) =>
        isAmount(permits)
          ? Effect.withFiberSucceed((fiber) => turnstile.tryTake(permits, fiber))
          : notAnAmount("permits"),
      available: Effect.sync(() => turnstile.available),
      pause(duration) {
        const millis = toMillis(duration)
        return isAmount(millis) ? Effect.sync(() => pause(millis)) : notAnAmount("duration")
      },
      reconfigure: reconfigurer(rateLimiter.options, options, (next) => turnstile.reconfigure((settings = next)))
    }
  }
)
