import * as Effect from "effect/Effect"
import { formatMillis } from "../../time/duration.ts"
import { sleepFully } from "../../time/timers.ts"

/** Redis works, but not fast enough. */
export class TooSlow {
  readonly reason: string

  constructor(reason: string) {
    this.reason = reason
  }
}

/** Enough that the few turns of the event loop which a round trip needs, however long they take, are a small part. */
const SLICES = 16

/**
 * Fails if `self` takes longer than `millis`. The time is slept in slices, and a turn of the event loop uses up at most
 * one of them, so a stall or an overload of this process is not blamed on Redis. `waited` is told the time so counted.
 */
export const timeoutExcludingStalls = <A, E, R>(
  self: Effect.Effect<A, E, R>,
  millis: number,
  waited?: (millis: number) => void
): Effect.Effect<A, unknown, R> =>
  Effect.raceFirst(
    self,
    Effect.gen(function* () {
      for (let slices = 1; slices <= SLICES; slices++) {
        yield* sleepFully(millis / SLICES)
        waited?.((slices * millis) / SLICES)
      }
      return yield* Effect.fail(new TooSlow(`Redis did not answer within ${formatMillis(millis)}.`))
    })
  )
