import { describe, expect, it } from "@effect/vitest"
import { Policy, RateLimiter } from "@seawall/core"
import { Duration, Effect, Exit, Fiber, Scope } from "effect"
import { advance, defectOf, errorOf, finish, now, start, sweepInterruptions } from "../support/index.ts"

const make = (options) => RateLimiter.makeKeyed({ name: "clients", capacity: 2, refillRate: 1, ...options })

const tryEach = (limiter, keys) => Effect.forEach(keys, (key) => limiter.tryAcquire(key))

describe("a keyed rate limiter", () => {
  it.effect.each([
    { refillRate: 2 },
    { refillRate: undefined, window: "1s" },
    { refillRate: undefined, window: "1s", strategy: "fixedWindow" }
  ])("gives each key its own permits, with %o", (settings) =>
    Effect.gen(function* () {
      const limiter = yield* make(settings)
      expect(yield* tryEach(limiter, ["a", "a", "a", "b", "", "a"])).toEqual([true, true, false, true, true, false])
      expect(yield* Effect.forEach(["a", "b", "new"], limiter.available)).toEqual([0, 1, 2])
      expect(yield* Effect.flip(limiter.acquire("a", 2))).toMatchObject({ retryAfter: Duration.seconds(1) })
      expect(yield* limiter.stats).toMatchObject({ keys: 3, admitted: 4, rejected: 1 })
    })
  )

  it.effect("queues a key's calls without holding up another's", () =>
    Effect.gen(function* () {
      const limiter = yield* make({ maxWait: "1 minute" })
      const calls = ["a", "a", "b"].map((key) => limiter.forKey(key).executeWith(now, { weight: 2 }))
      expect((yield* finish(Effect.all(calls, { concurrency: "unbounded" }))).value).toEqual([0, 2000, 0])
    })
  )

  it.effect("pauses only the key whose call was told to retry later, also in a composition", () =>
    Effect.gen(function* () {
      const limiter = yield* make({ retryAfter: (outcome) => outcome?.wait })
      const stack = Policy.compose(limiter.forKey("a"), yield* Policy.make({ name: "rest", timeout: "1s" }))
      yield* stack.execute(Effect.succeed({ wait: "5s" }))
      yield* limiter.pause("b", "1s")
      expect(yield* tryEach(limiter, ["a", "b", "c"])).toEqual([false, false, true])
      yield* advance("1 second")
      expect(yield* tryEach(limiter, ["a", "b"])).toEqual([false, true])
    })
  )

  it.effect("forgets keys that have their permits back, long before maxKeys", () =>
    Effect.gen(function* () {
      const limiter = yield* make({})
      const crowd = (name) => Array.from({ length: 1000 }, (_, index) => `${name}${index}`)
      yield* tryEach(limiter, crowd("a"))
      yield* advance("1 second")
      yield* tryEach(limiter, crowd("b").slice(500))
      expect(yield* limiter.stats).toMatchObject({ keys: 500, evictedEarly: 0 })
    })
  )

  it.effect("does not let a crowd of new keys free one that keeps calling", () =>
    Effect.gen(function* () {
      const limiter = yield* make({ maxKeys: 10 })
      yield* limiter.acquire("greedy", 2)
      for (let index = 0; index < 100; index++) {
        expect(yield* tryEach(limiter, [`key${index}`, "greedy"])).toEqual([true, false])
      }
      expect(yield* limiter.stats).toMatchObject({ keys: 10, evictedEarly: 91 })
    })
  )

  it.effect("never evicts a key on which a call waits, and rejects a new key if there is no other", () =>
    Effect.gen(function* () {
      const limiter = yield* make({ maxKeys: 2, maxWait: "1 minute" })
      const wait = (key) => Effect.andThen(limiter.acquire(key, 2), start(limiter.forKey(key).execute(now)))
      const waiting = yield* wait("a")
      yield* tryEach(limiter, ["b", "c"])
      yield* wait("d")
      expect((yield* Effect.flip(limiter.acquire("e"))).message).toContain("Raise maxKeys")
      expect((yield* finish(Fiber.join(waiting))).value).toBe(1000)
    })
  )

  it.effect("applies new settings to old and new keys, with no fresh burst", () =>
    Effect.gen(function* () {
      const limiter = yield* make({})
      yield* tryEach(limiter, ["old", "a", "a"])
      yield* limiter.reconfigure({ capacity: 5, maxKeys: 1 })
      expect(yield* Effect.forEach(["a", "b"], limiter.available)).toEqual([0, 5])
      expect(yield* limiter.stats).toMatchObject({ keys: 1, maxKeys: 1 })
      expect((yield* Effect.flip(limiter.reconfigure({ maxKeys: 0 }))).message).toContain("maxKeys must be")
    })
  )

  it.effect("takes a key that is not a string for a defect", () =>
    Effect.gen(function* () {
      const limiter = yield* make({})
      for (const call of [limiter.acquire(), limiter.available(), limiter.forKey(7).execute(Effect.void)]) {
        expect(defectOf(yield* Effect.exit(call)).message).toContain("key must be a string")
      }
    })
  )

  it.effect("rejects its waiters and new keys once its scope has closed", () =>
    Effect.gen(function* () {
      const scope = yield* Scope.make()
      const limiter = yield* Scope.provide(make({ maxWait: 5000 }), scope)
      const waiting = yield* Effect.andThen(limiter.acquire("a", 2), start(limiter.acquire("a")))
      yield* Scope.close(scope, Exit.void)
      expect(errorOf(yield* Fiber.await(waiting)).message).toContain("is closed")
      expect((yield* Effect.flip(limiter.acquire("b"))).message).toContain("is closed")
    })
  )

  it.effect("leaves no waiter behind, wherever a caller is interrupted", () =>
    sweepInterruptions(
      Effect.gen(function* () {
        const limiter = yield* make({ capacity: 1, refillRate: 50, maxWait: 100, maxKeys: 1 })
        yield* limiter.acquire("a")
        const check = (where) => Effect.map(limiter.tryAcquire("b"), (taken) => expect(taken, where).toBe(true))
        return { call: limiter.forKey("a").execute(Effect.void), check }
      })
    )
  )
})
