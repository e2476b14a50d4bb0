import * as Clock from "effect/Clock"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Pull from "effect/Pull"
import * as Random from "effect/Random"
import * as Schedule from "effect/Schedule"
import { makeBackoff } from "./backoff.ts"
import type { RetrySettings } from "./settings.ts"

/** The milliseconds to wait after an attempt with this error or value, or Infinity to stop. It serves one call. */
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

/** Starts the run of delays for one call. */
export const delaysOf = (settings: RetrySettings): Effect.Effect<NextDelay> => {
  if (settings.schedule !== undefined) return fromSchedule(settings.schedule)
  const backoff = makeBackoff(settings)
  return Effect.sync(() => {
    let previous = 0
    return (attempt) => Effect.map(Random.next, (random) => (previous = backoff(attempt, previous, random)))
  })
}
