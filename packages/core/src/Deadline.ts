/**
 * One time limit for a whole call. It is carried in the fiber's context, through forks, and can only shrink.
 *
 * **Example**
 *
 * ```ts
 * import { Deadline } from "@seawall/core"
 * import { Effect } from "effect"
 *
 * declare const reserve: Effect.Effect<void>
 * declare const charge: Effect.Effect<void>
 *
 * // Both steps share two seconds, and the charge starts only if half a second is left.
 * const checkout = Effect.all([reserve, Deadline.check("500 millis"), charge]).pipe(Deadline.within("2 seconds"))
 * ```
 */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import { dual } from "effect/Function"
import type * as Scope from "effect/Scope"
import { DeadlineExceeded, type InvalidOptions } from "./Errors.ts"
import { CurrentDeadline, remainingMillis } from "./internal/deadline/context.ts"
import { makeReconfigure, type Reconfigure, validate } from "./internal/options/validate.ts"
import { type AnyEffect, Call } from "./internal/pipeline/call.ts"
import { makePolicyError } from "./internal/pipeline/localErrors.ts"
import { fromStage } from "./internal/pipeline/stage.ts"
import { notADuration, type TimeLimit, withTimeLimit } from "./internal/pipeline/timeLimit.ts"
import type { AnyFiber } from "./internal/runtime/fibers.ts"
import { deadline } from "./internal/stack/settings.ts"
import type { EventBase } from "./internal/telemetry/hub.ts"
import { counter, type MetricSpec } from "./internal/telemetry/metrics.ts"
import { annotateError, makeMonitor, type Observable } from "./internal/telemetry/monitor.ts"
import { type DurationInput, formatMillis, toMillis } from "./internal/time/duration.ts"
import { EPSILON } from "./internal/time/timers.ts"
import type { Tunable } from "./Policy.ts"

/** The settings of a deadline policy, which `reconfigure` can change. */
export interface Settings {
  /** The time for the whole call, with all of its waits and attempts. */
  readonly duration: DurationInput
}

/** What `make` takes: a name and the settings. */
export interface Options extends Settings {
  readonly name: string
}

/** The stats of a deadline policy at one instant. */
export interface Stats {
  /** Calls that ran out of this policy's own time. */
  readonly exceeded: number
}

/** What the `events` of a deadline policy report. */
export type Event = EventBase & { readonly _tag: "DeadlineExceeded"; readonly error: DeadlineExceeded }

/** A time limit on a whole call, with its waits and retries. */
export interface Deadline extends Tunable<DeadlineExceeded>, Observable<Stats, Event> {
  /** Calls already running keep the deadline that they started with. */
  readonly reconfigure: Reconfigure<Settings>
}

const limitFor = (policy: string, report?: (error: DeadlineExceeded) => void): TimeLimit => {
  const fail = (fiber: AnyFiber, inherited: boolean, message: string): AnyEffect => {
    const error = makePolicyError(DeadlineExceeded, { policy, inherited, message })
    report?.(error)
    return Effect.fail(annotateError(fiber, error))
  }
  return {
    expired: (millis, fiber) =>
      fail(
        fiber,
        false,
        `"${policy}" did not finish within its deadline of ${formatMillis(Math.max(millis, 0))}. ` +
          "Allow more time, or find the slow step."
      ),
    inheritedExpired(fiber) {
      fiber.getRef(CurrentDeadline)?.expire()
      return fail(fiber, true, `"${policy}" ran out of the time that its caller allowed. The caller must allow more.`)
    }
  }
}

const withinLimit = limitFor("Deadline.within")

/**
 * Sets a deadline for an effect, and for everything that it calls or forks. An earlier inherited deadline stays in
 * force. At the deadline the effect is interrupted, and once it has stopped the call fails with `DeadlineExceeded`.
 */
export const within: {
  (duration: DurationInput): <A, E, R>(self: Effect.Effect<A, E, R>) => Effect.Effect<A, E | DeadlineExceeded, R>
  <A, E, R>(self: Effect.Effect<A, E, R>, duration: DurationInput): Effect.Effect<A, E | DeadlineExceeded, R>
} = dual(2, (self: AnyEffect, duration: DurationInput) => {
  const millis = toMillis(duration)
  if (Number.isNaN(millis)) return notADuration("Deadline.within")
  return Effect.withFiber((fiber) =>
    withTimeLimit(withinLimit, millis, () => self, new Call(self, {}, undefined), fiber)
  )
})

/** The time left: zero once the deadline has passed, and infinite if there is none. */
export const remaining: Effect.Effect<Duration.Duration> = Effect.withFiberSucceed((fiber) =>
  Duration.millis(remainingMillis(fiber))
)

/** Fails with `DeadlineExceeded` unless at least `minimum` is left, so that work which cannot finish is not started. */
export const check = (minimum: DurationInput = 0): Effect.Effect<void, DeadlineExceeded> => {
  const needed = toMillis(minimum)
  if (Number.isNaN(needed)) return notADuration("Deadline.check")
  return Effect.withFiber((fiber) => {
    const left = remainingMillis(fiber)
    if (left > 0 && left >= needed - EPSILON) return Effect.void
    const shortfall =
      left === 0 ? "No time is left" : `${formatMillis(left)} is left of the ${formatMillis(needed)} needed`
    const message = `${shortfall} before the deadline. The caller must allow more.`
    return Effect.fail(makePolicyError(DeadlineExceeded, { policy: "Deadline.check", inherited: true, message }))
  })
}

/**
 * Hides the inherited deadline from an effect. It is for work that must happen even though the call is out of time:
 * a refund in a finalizer, or a fork into a longer-lived scope. It does not protect the effect from interruption.
 */
export const detach = <A, E, R>(self: Effect.Effect<A, E, R>): Effect.Effect<A, E, R> =>
  Effect.provideService(self, CurrentDeadline, undefined)

const metrics: ReadonlyArray<MetricSpec<Stats>> = [
  counter("deadline_exceeded_total", "Calls that ran out of the policy's own deadline", (stats) => stats.exceeded)
]

/** Makes `within` into a named, observable policy, for `Policy.compose`. */
export const make: (options: Options) => Effect.Effect<Deadline, InvalidOptions, Scope.Scope> = Effect.fnUntraced(
  function* (input) {
    const options = yield* validate(deadline.options, input)
    const { name } = options
    let millis = toMillis(options.duration)
    let exceeded = 0
    const monitor = yield* makeMonitor<Stats, Event>({ kind: "deadline", name, stats: () => ({ exceeded }) }, metrics)
    const limit = limitFor(name, (error) => {
      if (!error.inherited) exceeded++
      monitor.emit?.({ _tag: "DeadlineExceeded", error })
    })
    return {
      ...monitor.observable,
      ...fromStage<DeadlineExceeded>({
        wrap: (next) => (call, fiber) => withTimeLimit(limit, millis, next, call, fiber)
      }),
      reconfigure: makeReconfigure(deadline.options, options, (next) => (millis = toMillis(next.duration)))
    }
  }
)
