import { Bulkhead, Priority } from "@seawall/core"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Scope from "effect/Scope"
import * as Semaphore from "effect/Semaphore"
import type { DeliverInput } from "./deliveryKernel.ts"
import type { RouteSettings } from "./settings.ts"

/** How many failures in a row mean that the upstream is down, and not that one request has a problem. */
const OUTAGE = 3
const FIRST_PAUSE_MILLIS = 25
const LONGEST_PAUSE_MILLIS = 1000

/**
 * How hard a backlog may press on its upstream. Each failure halves the deliveries at once, and each success adds one.
 * In an outage that leaves one try a second, however many are waiting.
 */
export class AimdLimit {
  private limit = Infinity
  private failures = 0
  /** No try starts before this time. */
  notBefore = -Infinity

  limitUnder(most: number): number {
    return Math.min(this.limit, most)
  }

  record(ok: boolean, most: number, now: number): void {
    const limit = this.limitUnder(most)
    this.limit = ok ? limit + 1 : Math.ceil(limit / 2)
    this.failures = ok ? 0 : this.failures + 1
    const pause = Math.min(FIRST_PAUSE_MILLIS * 2 ** (this.failures - OUTAGE), LONGEST_PAUSE_MILLIS)
    this.notBefore = this.failures < OUTAGE ? -Infinity : now + pause
  }
}

/** The queue in which one route's deliveries wait for their turn. */
export interface RouteLimiter {
  /** Waits for a turn, which lasts until the scope closes. A first try goes before those that have failed. */
  readonly enter: (first: boolean) => Effect.Effect<void, never, Scope.Scope>
  /** Says whether the upstream coped with a try. */
  readonly record: (ok: boolean) => Effect.Effect<void>
}

const makeLane = Effect.fnUntraced(function* (
  name: string,
  maxConcurrent: () => number
): Effect.fn.Return<RouteLimiter, never, Scope.Scope> {
  const clock = yield* Clock.Clock
  const now = () => Number(clock.monotonicTimeNanosUnsafe()) / 1e6
  const pace = new AimdLimit()
  let size = maxConcurrent()
  // The route's backlog is what bounds the queue.
  const bulkhead = yield* Effect.orDie(Bulkhead.make({ name, maxConcurrent: size, maxQueue: Number.MAX_SAFE_INTEGER }))

  const resize = Effect.suspend(() => {
    const wanted = pace.limitUnder(maxConcurrent())
    return wanted === size ? Effect.void : Effect.orDie(bulkhead.reconfigure({ maxConcurrent: (size = wanted) }))
  })
  const pause = Effect.suspend(() => (pace.notBefore > now() ? Effect.sleep(pace.notBefore - now()) : Effect.void))

  return {
    enter: (first) =>
      Priority.at(bulkhead.acquire, first ? "normal" : "low").pipe(
        // It refuses only once it is closed.
        Effect.catch(() => Effect.never),
        Effect.andThen(pause)
      ),
    record: (ok) => Effect.suspend(() => (pace.record(ok, maxConcurrent(), now()), resize))
  }
})

/** Gives the lane of a route and a pool, which is made when it is first needed. */
export const makeLanes = Effect.fnUntraced(function* (
  routes: RouteSettings
): Effect.fn.Return<(order: DeliverInput) => Effect.Effect<RouteLimiter>, never, Scope.Scope> {
  const scope = yield* Scope.fork(yield* Effect.scope)
  const making = Semaphore.makeUnsafe(1)
  const lanes = new Map<string, RouteLimiter>()
  const find = Effect.fnUntraced(function* ({ route, pool }: DeliverInput) {
    const name = `durable/${pool} ${route}`
    const lane =
      lanes.get(name) ??
      (yield* Scope.provide(
        makeLane(name, () => routes.get(route).maxConcurrent),
        scope
      ))
    lanes.set(name, lane)
    return lane
  })
  return (order) => making.withPermit(Effect.uninterruptible(find(order)))
})
