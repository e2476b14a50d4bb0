import { describe, expect, it } from "@effect/vitest"
import { AdaptiveLimit, Bulkhead, CircuitBreaker, Deadline, Hedge, Policy, RateLimiter } from "@seawall/core"
import { Deferred, Effect, Fiber, Scheduler } from "effect"
import { BackgroundFibers } from "../../src/internal/runtime/backgroundFibers.ts"
import { advance, after, finish, script, settle, start, sweepInterruptions } from "../support/index.ts"

const makeHedge = (options) => Hedge.make({ name: "hedge", delay: 10, ...options })
const yields = (count) => Effect.forEach(Array.from({ length: count }), () => Effect.yieldNow, { discard: true })

describe("a hedge", () => {
  it.effect("starts no attempt after the deadline of a fork that has outlived its parent", () =>
    Effect.gen(function* () {
      const hedge = yield* makeHedge({ delay: 50 })
      const fork = Effect.forkDetach(hedge.execute(after(100, Effect.succeed("late"))))
      expect((yield* finish(Effect.flatMap(Deadline.within(fork, 30), Fiber.join))).value).toBe("late")
      expect((yield* hedge.stats).hedges).toBe(0)
    })
  )

  it.effect("keeps the permit of a bulkhead outside it until its losers have stopped", () =>
    Effect.gen(function* () {
      const pool = yield* Bulkhead.make({ name: "pool", maxConcurrent: 1 })
      const { call } = script(
        Effect.onInterrupt(Effect.never, () => Effect.sleep(50)),
        Effect.void
      )
      expect((yield* finish(Policy.compose(pool, yield* makeHedge()).execute(call), 10)).took).toBe(10)
      expect((yield* pool.stats).active).toBe(1)
      yield* advance(50)
      expect((yield* pool.stats).active).toBe(0)
    })
  )

  it.effect("interrupts an attempt whose first step made another win", () =>
    Effect.gen(function* () {
      const reply = yield* Deferred.make()
      let stopped = false
      const second = Effect.andThen(Deferred.succeed(reply, "first"), Effect.never)
      const { call } = script(
        Deferred.await(reply),
        Effect.onInterrupt(second, () => Effect.sync(() => (stopped = true)))
      )
      expect((yield* finish((yield* makeHedge()).execute(call))).value).toBe("first")
      expect(stopped).toBe(true)
    })
  )

  it.effect("fails with a real error rather than a later attempt's interruption", () =>
    Effect.gen(function* () {
      const { call } = script(after(20, Effect.fail("down")), after(20, Effect.interrupt))
      expect(yield* finish((yield* makeHedge()).execute(call))).toMatchObject({ error: "down", took: 30 })
    })
  )

  it.effect("earns its budget from its own successes", () =>
    Effect.gen(function* () {
      const hedge = yield* makeHedge({ budget: { ratio: 1, minPerSecond: 0 } })
      yield* hedge.execute(Effect.void)
      yield* finish(hedge.execute(Effect.sleep(20)), 20)
      expect(yield* hedge.stats).toMatchObject({ hedges: 1, denied: 0 })
    })
  )

  it.effect(
    "leaves nothing running, whatever step an interruption lands on as attempts fall due and end together",
    () =>
      sweepInterruptions(
        Effect.map(makeHedge({ maxAttempts: 4, budget: false }), (hedge) => {
          const { call, startedAt } = script(after(10, Effect.fail("down")), Effect.never, after(10, Effect.void))
          return {
            call: hedge.execute(call),
            check: (where) => Effect.sync(() => expect(startedAt.length, where).toBeLessThanOrEqual(4))
          }
        })
      )
  )
})

describe("a bulkhead", () => {
  it.effect("admits a caller whose permit came free between finding none and joining the queue", () =>
    Effect.gen(function* () {
      for (let ops = 3; ops <= 12; ops++) {
        for (let lead = 0; lead < 12; lead++) {
          for (let ticks = 1; ticks <= 4; ticks++) {
            const pool = yield* Bulkhead.make({ name: "pool", maxConcurrent: 1, maxQueue: 1 })
            yield* start(pool.execute(yields(ticks)))
            let call = pool.execute(Effect.void)
            for (let step = 0; step < lead; step++) call = Effect.asVoid(call)
            const caller = yield* start(Effect.provideService(call, Scheduler.MaxOpsBeforeYield, ops))
            yield* yields(40)
            expect(caller.pollUnsafe()?._tag, `${ops} operations, ${lead} steps, ${ticks} ticks`).toBe("Success")
          }
        }
      }
    })
  )

  it.effect("leaves the caller's context as it found it", () =>
    Effect.gen(function* () {
      const pool = yield* Bulkhead.make({ name: "pool", maxConcurrent: 1 })
      const before = yield* Effect.context()
      yield* pool.execute(Effect.void)
      expect((yield* Effect.context()) === before).toBe(true)
    })
  )
})

describe("a rate limiter", () => {
  it.effect("is not paused by the retryAfter of a local rejection inside it", () =>
    Effect.gen(function* () {
      const limiter = yield* RateLimiter.make({
        name: "limiter",
        capacity: 9,
        refillRate: 1,
        retryAfter: () => undefined
      })
      const breaker = yield* CircuitBreaker.make({ name: "breaker", failureThreshold: 1 })
      const call = Effect.flip(Policy.compose(limiter, breaker).execute(Effect.fail("down")))
      yield* call
      expect((yield* call).retryAfter).toBeDefined()
      expect((yield* limiter.stats).paused).toBe(false)
    })
  )

  it.effect("does not make the dependency look slow to an adaptive limit outside it", () =>
    Effect.gen(function* () {
      const adaptive = yield* AdaptiveLimit.make({ name: "adaptive", latencyThreshold: 50 })
      const limiter = yield* RateLimiter.make({ name: "limiter", capacity: 1, refillRate: 10, maxWait: 1000 })
      const { limit } = yield* adaptive.stats
      yield* limiter.acquire()
      expect((yield* finish(Policy.compose(adaptive, limiter).execute(Effect.sleep(10)))).took).toBe(110)
      expect((yield* adaptive.stats).limit).toBe(limit)
    })
  )
})

it.effect("background work that is handed over after its owner has closed is interrupted", () =>
  Effect.gen(function* () {
    const background = yield* Effect.scoped(BackgroundFibers.make)
    const work = yield* start(Effect.never)
    background.adopt(work)
    yield* settle
    expect([work.pollUnsafe()?._tag, background.size]).toEqual(["Failure", 0])
  })
)
