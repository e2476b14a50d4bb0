/** The delays between attempts, from the backoff settings or from a `Schedule`. */
import * as Clock from "effect/Clock"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Pull from "effect/Pull"
import * as Random from "effect/Random"
import * as Schedule from "effect/Schedule"
import * as Schema from "effect/Schema"
import type { BackoffSettings, Settings } from "../../Retry.ts"
import * as Field from "../options/fields.ts"
import type { FieldsOf, Rule } from "../options/fields.ts"
import { millisOr } from "../time/duration.ts"

/** The keys of `Retry.BackoffSettings`. Use `backoffRule` with them. */
export const backoffFields: FieldsOf<BackoffSettings> = {
  backoff: Schema.optional(Field.oneOf("fixed", "linear", "exponential")),
  initialDelay: Schema.optional(Field.duration),
  maxDelay: Schema.optional(Field.duration),
  multiplier: Schema.optional(Field.atLeast(1)),
  jitter: Schema.optional(Field.oneOf("none", "proportional", "full", "decorrelated")),
  jitterFactor: Schema.optional(Field.fraction({ zero: true, one: true }))
}

/** Rejects an `initialDelay` that is longer than `maxDelay`. */
export const backoffRule: Rule<BackoffSettings> = Field.notLongerThan("initialDelay", "maxDelay")

/**
 * The milliseconds to wait after attempt number `attempt`, given the previous delay (0 at first) and a random number
 * from 0 up to 1. It is always finite, and between zero and the cap.
 */
export type Backoff = (attempt: number, previous: number, random: number) => number

export const makeBackoff = (settings: BackoffSettings): Backoff => {
  const { backoff = "exponential", multiplier = 2, jitter = "full" } = settings
  // `Retry.delayAfter` takes settings that no schema has decoded, so this may still be a percentage.
  const jitterFactor = Field.toShare(settings.jitterFactor ?? 0.2)
  const initial = millisOr(settings.initialDelay, 100)
  const cap = millisOr(settings.maxDelay, Math.max(30_000, initial))
  // Zero times an overflowed power would be NaN.
  if (initial === 0) return () => 0

  const base = (attempt: number): number => {
    const growth = backoff === "fixed" ? 1 : backoff === "linear" ? attempt : multiplier ** (attempt - 1)
    return Math.min(initial * growth, cap)
  }
  // The range is capped before the random pick. Capping afterwards would make many callers retry together, at the cap.
  const between = (low: number, high: number, random: number): number => {
    const top = Math.min(high, cap)
    return Math.min(low + (top - low) * random, top)
  }

  switch (jitter) {
    case "none":
      return base
    case "full":
      return (attempt, _previous, random) => base(attempt) * random
    case "proportional":
      return (attempt, _previous, random) =>
        between(base(attempt) * (1 - jitterFactor), base(attempt) * (1 + jitterFactor), random)
    case "decorrelated":
      return (_attempt, previous, random) => between(initial, 3 * Math.max(previous, initial), random)
  }
}

/** One call's delays: the milliseconds to wait after an attempt with this error or value, or Infinity to stop. */
export type NextDelay = (attempt: number, outcome: unknown) => Effect.Effect<number>

const fromSchedule = (schedule: Schedule.Schedule<unknown>): Effect.Effect<NextDelay> =>
  Effect.map(
    Schedule.toStep(schedule),
    (step) => (_attempt, outcome) =>
      Effect.flatMap(Clock.currentTimeMillis, (now) => step(now, outcome)).pipe(
        Effect.map(([, delay]) => Math.max(0, Duration.toMillis(delay))),
        Pull.catchDone(() => Effect.succeed(Infinity))
      )
  )

/** An effect that makes the `NextDelay` for one call. */
export const delaysOf = (settings: Settings): Effect.Effect<NextDelay> => {
  if (settings.schedule !== undefined) return fromSchedule(settings.schedule)
  const backoff = makeBackoff(settings)
  return Effect.sync(() => {
    let previous = 0
    return (attempt) => Effect.map(Random.next, (random) => (previous = backoff(attempt, previous, random)))
  })
}
