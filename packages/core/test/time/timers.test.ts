import { describe, expect, it } from "@effect/vitest"
import { Coalesce, Deadline, Health, Hedge, Policy, RateLimiter, Reconnect } from "@seawall/core"
import { Clock, Duration, Effect, Exit, Fiber, Latch } from "effect"
import { AsyncLocalStorage } from "node:async_hooks"
import { advance, after, errorOf, finish, script, settle, start } from "../support/index.ts"

describe("AsyncLocalStorage", () => {
  const storage = new AsyncLocalStorage()
  /** Runs each effect under its own name. The first one's timer is the earliest, so it wakes the others. */
  const runAs = (effects) =>
    Promise.all(Object.entries(effects).map(([name, effect]) => storage.run(name, () => Effect.runPromise(effect))))
  const bystander = Effect.exit(Deadline.within(Effect.never, 1))

  it("is the caller's in every hedged attempt", async () => {
    const seen = []
    const attempt = Effect.suspend(() => (seen.push(storage.getStore()) < 3 ? Effect.never : Effect.void))
    const hedged = Effect.flatMap(Hedge.make({ name: "h", delay: 30, maxAttempts: 3 }), (h) => h.execute(attempt))
    await runAs({ alice: bystander, bob: Effect.scoped(hedged) })
    expect(seen).toEqual(["bob", "bob", "bob"])
  })

  it("is the maker's in every run of a health check", async () => {
    const seen = []
    const done = Latch.makeUnsafe()
    const check = Effect.suspend(() => (seen.push(storage.getStore()) === 3 ? Effect.asVoid(done.open) : Effect.void))
    const polled = Effect.gen(function* () {
      yield* (yield* Health.make).addCheck({ name: "db", check, interval: 30, timeout: "1 minute" })
      yield* done.await
    })
    await runAs({ alice: bystander, app: Effect.scoped(polled) })
    expect(seen.slice(0, 3)).toEqual(["app", "app", "app"])
  })

  it("is the maker's in a connect that a caller set off", async () => {
    const connect = Effect.sync(() => storage.getStore())
    const used = Effect.flatMap(Reconnect.make({ name: "db", connect, isConnectionError: () => false }), (db) =>
      Effect.promise(() => runAs({ alice: db.use(Effect.succeed) }))
    )
    expect(await runAs({ app: Effect.scoped(used) })).toEqual([["app"]])
  })
})

describe("a caller whose exit callback throws", () => {
  const bug = new Error("a bug in one callback")
  const startFaulty = (effect) =>
    Effect.map(start(effect), (fiber) =>
      fiber.addObserver(() => {
        throw bug
      })
    )
  const catchUncaught = Effect.acquireRelease(
    Effect.sync(() => {
      const errors = []
      process.setUncaughtExceptionCaptureCallback((error) => errors.push(error))
      return errors
    }),
    () => Effect.sync(() => process.setUncaughtExceptionCaptureCallback(null))
  )

  it.effect("is reported, and costs no other deadline its expiry, then or later", () =>
    Effect.gen(function* () {
      const uncaught = yield* catchUncaught
      yield* startFaulty(Deadline.within(Effect.never, 10))
      const others = yield* Effect.forEach([10, 20], (millis) => start(Deadline.within(Effect.never, millis)))
      yield* advance(20)
      expect(others.map((fiber) => errorOf(fiber.pollUnsafe())?._tag)).toEqual(["DeadlineExceeded", "DeadlineExceeded"])
      expect((yield* finish(Deadline.within(Effect.never, 10))).took).toBe(10)
      expect(uncaught).toEqual([bug])
    })
  )

  it.effect.each([
    ["lookup", Effect.map(Coalesce.make({ name: "c" }), (c) => after(10, Effect.succeed(1)).pipe(c.through("key")))],
    [
      "connection",
      Effect.map(
        Reconnect.make({ name: "r", connect: after(10, Effect.succeed(1)), isConnectionError: () => false }),
        (r) => r.use(Effect.succeed)
      )
    ]
  ])("is reported, and strands nobody who waits for the same %s", ([, make]) =>
    Effect.gen(function* () {
      const uncaught = yield* catchUncaught
      const call = yield* make
      yield* startFaulty(call)
      expect((yield* finish(call)).value).toBe(1)
      expect(uncaught).toEqual([bug])
    })
  )
})

describe("on a clock whose sleeps are inexact", () => {
  const skewed = (skew) => (effect) =>
    Effect.clockWith((clock) =>
      Effect.provideService(effect, Clock.Clock, {
        ...clock,
        sleep: (duration) => clock.sleep(Duration.millis(skew(Duration.toMillis(duration))))
      })
    )

  it.effect("a retry outwaits the pause that the same hint gave the rate limiter", () =>
    Effect.gen(function* () {
      const rateLimiter = { capacity: 10, refillRate: 10 }
      const stack = yield* Policy.make({
        name: "s",
        retry: { initialDelay: 1 },
        rateLimiter,
        retryAfter: (e) => (e === 429 ? 20 : undefined)
      })
      const { call, startedAt } = script(Effect.fail(429), Effect.succeed("ok"))
      expect((yield* finish(stack.execute(call))).value).toBe("ok")
      expect(startedAt).toEqual([0, 20])
    }).pipe(skewed((millis) => (millis > 1 ? millis - 1 : millis)))
  )

  it.effect.each([
    [1, 1],
    [5, 5]
  ])("a late timer lets a bucket of %d admit no more than %d at once", ([capacity, atOnce]) =>
    Effect.gen(function* () {
      const limiter = yield* RateLimiter.make({ name: "r", capacity, refillRate: 1000, maxWait: "1 minute" })
      yield* limiter.acquire(capacity)
      const waiters = yield* Effect.forEach(Array.from({ length: 20 }), () => start(limiter.acquire()))
      yield* settle
      yield* advance(11)
      expect(waiters.filter((fiber) => fiber.pollUnsafe() !== undefined)).toHaveLength(atOnce)
      yield* advance("1 second")
      expect((yield* Fiber.awaitAll(waiters)).every(Exit.isSuccess)).toBe(true)
    }).pipe(skewed((millis) => millis + 10))
  )
})
