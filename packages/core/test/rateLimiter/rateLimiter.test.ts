import { describe, expect, it } from "@effect/vitest"
import { Deadline, Policy, RateLimiter } from "@seawall/core"
import { Duration, Effect, Exit, Fiber, Random, Scope } from "effect"
import { advance, defectOf, errorOf, finish, now, start } from "../support/index.ts"

const make = (options) => RateLimiter.make({ name: "api", ...options })

/** When each of some calls, all made now, was let through. */
const admissions = (limiter, weights) =>
  Effect.map(
    finish(Effect.forEach(weights, (weight) => limiter.executeWith(now, { weight }), { concurrency: "unbounded" })),
    ({ value }) => value
  )

const retryAfter = (limiter, permits) =>
  Effect.map(Effect.flip(limiter.acquire(permits)), (error) => Duration.toMillis(error.retryAfter))

const strategies = {
  tokenBucket: (capacity, window) => ({ capacity, refillRate: (capacity * 1000) / window }),
  fixedWindow: (capacity, window) => ({ strategy: "fixedWindow", capacity, window }),
  slidingWindow: (capacity, window) => ({ capacity, window })
}

describe.each(Object.keys(strategies))("a %s", (strategy) => {
  const settings = strategies[strategy]

  it.effect("of one call in 30 days rejects the second, and admits it 30 days later", () =>
    Effect.gen(function* () {
      const month = Duration.toMillis("30 days")
      const limiter = yield* make(settings(1, month))
      yield* limiter.acquire()
      expect(yield* retryAfter(limiter)).toBeCloseTo(month, 2)
      yield* limiter.reconfigure({ maxWait: "31 days" })
      expect((yield* finish(limiter.acquire(), "31 days")).took).toBeCloseTo(month, 2)
    })
  )

  it.effect("saves up no more than its capacity", () =>
    Effect.gen(function* () {
      const limiter = yield* make(settings(5, 1000))
      yield* advance("1 hour")
      expect([
        yield* limiter.available,
        yield* limiter.tryAcquire(3),
        yield* limiter.tryAcquire(3),
        yield* limiter.available
      ]).toEqual([5, true, false, 2])
    })
  )

  it.effect("grants no fresh burst when it is reconfigured, even to another strategy", () =>
    Effect.gen(function* () {
      const limiter = yield* make(settings(5, 1000))
      yield* limiter.acquire(5)
      for (const other of Object.values(strategies)) {
        yield* limiter.reconfigure({ strategy: undefined, window: undefined, refillRate: undefined, ...other(5, 2000) })
        expect(yield* limiter.available).toBe(0)
      }
    })
  )

  it.effect("reports exactly when a rejected call could be admitted", () =>
    Effect.gen(function* () {
      const limiter = yield* make(settings(7, 1000))
      for (let round = 0; round < 200; round++) {
        const permits = yield* Random.nextIntBetween(1, 7)
        if (yield* limiter.tryAcquire(permits)) yield* advance(yield* Random.nextIntBetween(0, 300))
        else {
          yield* advance((yield* retryAfter(limiter, permits)) - 0.1)
          expect(yield* limiter.tryAcquire(permits)).toBe(false)
          yield* advance(0.1)
          expect(yield* limiter.tryAcquire(permits)).toBe(true)
        }
      }
    }).pipe(Random.withSeed(strategy))
  )
})

describe("RateLimiter", () => {
  it.effect.each([
    ["a sliding window", { capacity: 10, window: "1 second" }],
    ["a fixed window", { strategy: "fixedWindow", capacity: 10, window: "1 second" }],
    ["a bucket of one", { capacity: 1, refillRate: 10 }]
  ])("serves 100 waiting callers in order, and no more than 10 in any second, with %s", ([, settings]) =>
    Effect.gen(function* () {
      const times = yield* admissions(yield* make({ ...settings, maxWait: "10 seconds" }), Array(100).fill(1))
      expect(times).toEqual(times.toSorted((a, b) => a - b))
      expect(Math.min(...times.slice(10).map((time, index) => time - times[index]))).toBeCloseTo(1000, 2)
      expect(times.at(-1)).toBeLessThan(10_000)
    })
  )

  it.effect("with a sliding window allows no double burst across a boundary, as a fixed window does", () =>
    Effect.gen(function* () {
      const limiters = yield* Effect.forEach([strategies.slidingWindow, strategies.fixedWindow], (settings) =>
        make(settings(10, 1000))
      )
      yield* Effect.all([advance(990), Effect.forEach(limiters, (limiter) => limiter.acquire(10)), advance(20)])
      expect(yield* Effect.forEach(limiters, (limiter) => limiter.available)).toEqual([0, 10])
    })
  )

  it.effect("lets no light call pass a heavy one that waits", () =>
    Effect.gen(function* () {
      const limiter = yield* make({ capacity: 10, refillRate: 10, maxWait: "1 minute" })
      expect(yield* admissions(limiter, [8, 10, 1, 0.5])).toEqual([0, 800, 900, 950])
    })
  )

  it.effect("rejects at once a wait that would outlast maxWait, the deadline or the queue", () =>
    Effect.gen(function* () {
      const limiter = yield* make({ capacity: 1, refillRate: 10, maxWait: 300 })
      yield* Effect.replicateEffect(start(limiter.acquire()), 3)
      expect((yield* Effect.flip(Deadline.within(limiter.acquire(), 300)))._tag).toBe("RateLimited")
      yield* start(limiter.acquire())
      expect(yield* retryAfter(limiter)).toBe(400)
      yield* limiter.reconfigure({ maxWait: "1 hour", maxQueue: 3 })
      expect(yield* retryAfter(limiter)).toBe(400)
      yield* advance(300)
      expect(yield* limiter.stats).toMatchObject({ admitted: 4, rejected: 3, queued: 0 })
    })
  )

  it.effect("admits the next waiter when one is cancelled", () =>
    Effect.gen(function* () {
      const limiter = yield* make({ capacity: 1, refillRate: 1, maxWait: "1 minute" })
      const [, second, third] = yield* Effect.replicateEffect(start(limiter.execute(now)), 3)
      yield* Fiber.interrupt(second)
      expect((yield* finish(Fiber.join(third))).value).toBe(1000)
    })
  )

  it.effect("rejects a call that is heavier than its capacity, also one that was waiting when it shrank", () =>
    Effect.gen(function* () {
      const limiter = yield* make({ capacity: 5, refillRate: 1, maxWait: "1 hour" })
      expect((yield* Effect.flip(limiter.acquire(6))).message).toContain("can never admit")
      const waiting = yield* Effect.andThen(limiter.acquire(5), start(limiter.acquire(5)))
      yield* limiter.reconfigure({ capacity: 2 })
      expect(yield* finish(Fiber.join(waiting))).toMatchObject({ error: { _tag: "RateLimited" }, took: 0 })
      for (const weight of [-1, NaN]) {
        expect(defectOf(yield* Effect.exit(limiter.executeWith(Effect.void, { weight })))._tag).toBe("InvalidOptions")
      }
    })
  )

  it.effect("pauses when the dependency says retry-after, for at most maxPause", () =>
    Effect.gen(function* () {
      const { rateLimiter, execute } = yield* Policy.make({
        name: "api",
        rateLimiter: { capacity: 100, refillRate: 100, maxPause: "10 seconds" },
        retryAfter: (outcome) => outcome?.wait
      })
      yield* Effect.exit(execute(Effect.fail({ wait: "3 seconds" })))
      expect([yield* retryAfter(rateLimiter), (yield* rateLimiter.stats).paused]).toEqual([3000, true])
      yield* Effect.andThen(advance("3 seconds"), execute(Effect.succeed({ wait: "1 day" })))
      expect(yield* retryAfter(rateLimiter)).toBe(10_000)
    })
  )

  it.effect("rejects a waiting call at its maxWait when a pause has lengthened its wait", () =>
    Effect.gen(function* () {
      const limiter = yield* make({ capacity: 1, refillRate: 10, maxWait: 500 })
      const waiting = yield* Effect.andThen(limiter.acquire(), start(limiter.acquire()))
      yield* limiter.pause("2 seconds")
      const { error, took } = yield* finish(Fiber.join(waiting))
      expect([Duration.toMillis(error.retryAfter), took]).toEqual([1500, 500])
    })
  )

  it.effect("rejects its waiters when its scope closes", () =>
    Effect.gen(function* () {
      const scope = yield* Scope.make()
      const limiter = yield* Scope.provide(make({ capacity: 1, refillRate: 1, maxWait: 5000 }), scope)
      const waiting = yield* Effect.andThen(limiter.acquire(), start(limiter.acquire()))
      yield* Scope.close(scope, Exit.void)
      expect(errorOf(yield* Fiber.await(waiting)).message).toContain("is closed")
    })
  )
})
