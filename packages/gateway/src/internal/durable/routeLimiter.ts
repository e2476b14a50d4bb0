/** Limits how many of a route's deliveries are sent at once, and slows them while the upstream is failing. */
import { Bulkhead, Priority } from "@seawall/core"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Scope from "effect/Scope"
import * as Semaphore from "effect/Semaphore"
import type { DeliverInput } from "./deliveryKernel.ts"
import type { RouteSettings } from "./settings.ts"

/** How many failures in a row mean that the upstream is down, and not that one request has a problem. */
const OUTAGE_FAILURES = 3
const FIRST_PAUSE_MILLIS = 25
const MAX_PAUSE_MILLIS = 1000

/**
 * A concurrency limit that each failure halves and each success raises by one. In an outage it also pauses between
 * sends, which leaves one send a second however large the backlog is.
 */
export class AimdLimit {
  private limit = Infinity
  private failures = 0
  /** No send starts before this time. */
  pausedUntil = -Infinity

  current(maxLimit: number): number {
    return Math.min(this.limit, maxLimit)
  }

  record(ok: boolean, maxLimit: number, now: number): void {
    const limit = this.current(maxLimit)
    this.limit = ok ? limit + 1 : Math.ceil(limit / 2)
    this.failures = ok ? 0 : this.failures + 1
    const pause = Math.min(FIRST_PAUSE_MILLIS * 2 ** (this.failures - OUTAGE_FAILURES), MAX_PAUSE_MILLIS)
    this.pausedUntil = this.failures < OUTAGE_FAILURES ? -Infinity : now + pause
  }
}

interface RouteLimiter {
  /** Waits for a permit, which is held until the scope closes. A delivery's first send goes ahead of retries. */
  readonly acquire: (isFirstSend: boolean) => Effect.Effect<void, never, Scope.Scope>
  /** Records a send. `ok` is false if the upstream was down or overloaded. */
  readonly record: (ok: boolean) => Effect.Effect<void>
}

const makeRouteLimiter = Effect.fnUntraced(function* (
  name: string,
  maxConcurrent: () => number
): Effect.fn.Return<RouteLimiter, never, Scope.Scope> {
  const clock = yield* Clock.Clock
  const now = () => Number(clock.monotonicTimeNanosUnsafe()) / 1e6
  const limit = new AimdLimit()
  let size = maxConcurrent()
  // The route's `maxBacklog` bounds the queue.
  const bulkhead = yield* Effect.orDie(Bulkhead.make({ name, maxConcurrent: size, maxQueue: Number.MAX_SAFE_INTEGER }))
  // With no limit on its queue, the bulkhead rejects only once it is closed.
  const acquire = Effect.catch(bulkhead.acquire, () => Effect.never)
  const pause = Effect.suspend(() =>
    limit.pausedUntil > now() ? Effect.sleep(limit.pausedUntil - now()) : Effect.void
  )
  return {
    acquire: (isFirstSend) => Effect.andThen(Priority.at(acquire, isFirstSend ? "normal" : "low"), pause),
    record: (ok) =>
      Effect.suspend(() => {
        limit.record(ok, maxConcurrent(), now())
        const next = limit.current(maxConcurrent())
        return next === size ? Effect.void : Effect.orDie(bulkhead.reconfigure({ maxConcurrent: (size = next) }))
      })
  }
})

/** Returns a function that finds the limiter for a delivery's route and pool, and makes it on first use. */
export const makeRouteLimiters = Effect.fnUntraced(function* (
  routes: RouteSettings
): Effect.fn.Return<(input: DeliverInput) => Effect.Effect<RouteLimiter>, never, Scope.Scope> {
  const inScope = Scope.provide(yield* Scope.fork(yield* Effect.scope))
  const lock = Semaphore.makeUnsafe(1)
  const limiters = new Map<string, RouteLimiter>()
  const getOrMake = Effect.fnUntraced(function* ({ route, pool }: DeliverInput) {
    const name = `durable/${pool} ${route}`
    const limiter =
      limiters.get(name) ?? (yield* inScope(makeRouteLimiter(name, () => routes.get(route).maxConcurrent)))
    limiters.set(name, limiter)
    return limiter
  })
  return (input) => lock.withPermit(Effect.uninterruptible(getOrMake(input)))
})
