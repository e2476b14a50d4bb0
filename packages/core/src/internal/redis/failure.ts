import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import { formatMillis } from "../time/duration.ts"
import { sleepFully } from "../time/timers.ts"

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
export const within = <A, E, R>(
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

const REPLY =
  /^(ERR|BUSY|LOADING|MASTERDOWN|MISCONF|MOVED|CROSSSLOT|NOAUTH|NOPERM|NOREPLICAS|OOM|READONLY|WRONGPASS|WRONGTYPE)\b/

/** Says why Redis is unavailable, with no more of an error than its code, because messages can hold the URL. */
export const reasonOf = (cause: Cause.Cause<unknown>): string => {
  let error = Cause.squash(cause)
  if (error instanceof TooSlow) return error.reason
  for (let depth = 0; depth < 4 && Predicate.isObjectKeyword(error); depth++) {
    const { code, message, cause: inner }: { code?: unknown; message?: unknown; cause?: unknown } = error
    if (Predicate.isString(code) && /^[A-Z][A-Z\d_]{2,63}$/.test(code))
      return `The connection to Redis failed with ${code}.`
    const reply = Predicate.isString(message) ? REPLY.exec(message)?.[1] : undefined
    if (reply !== undefined) return `Redis answered with the error ${reply}.`
    error = inner
  }
  return "The connection to Redis failed."
}
