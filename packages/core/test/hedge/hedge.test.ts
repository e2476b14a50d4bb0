import { describe, expect, it } from "@effect/vitest"
import { Hedge, Policy } from "@seawall/core"
import { Effect, Exit, Fiber, Scope } from "effect"
import { advance, after, collect, defectOf, finish, pendingSleeps, script, start } from "../support/index.ts"

const run = Effect.fnUntraced(function* (options, ...attempts) {
  const stack = yield* Policy.make({ name: "api", ...options })
  const { call, startedAt } = script(...attempts)
  return { ...(yield* finish(stack.execute(call))), startedAt, stack }
})

const ok = (value, millis = 0) => after(millis, Effect.succeed(value))
const bad = (error, millis = 0) => after(millis, Effect.fail(error))
const slowToStop = Effect.onInterrupt(Effect.never, () => Effect.sleep(1000))

describe("Hedge", () => {
  it.effect("makes one attempt, and leaves no timer, when the first is quick", () =>
    Effect.gen(function* () {
      const hedge = yield* Hedge.make({ name: "api", delay: 50 })
      const { call, startedAt } = script(ok("first", 49))
      expect((yield* finish(hedge.execute(call), 49)).value).toBe("first")
      expect([startedAt, yield* pendingSleeps]).toEqual([[0], 0])
    })
  )

  it.effect("gives each attempt its own timeout: a hedge at 50 ms that needs 80 ms wins at 130 ms", () =>
    Effect.map(run({ hedge: { delay: 50 }, timeout: 100 }, Effect.never, ok("second", 80)), (result) =>
      expect(result).toMatchObject({ value: "second", took: 130, startedAt: [0, 50] })
    )
  )

  it.effect("staggers up to maxAttempts, and lets the first win after all", () =>
    Effect.map(run({ hedge: { delay: 50, maxAttempts: 3 } }, ok("first", 500), Effect.never), (result) =>
      expect(result).toMatchObject({ value: "first", took: 500, startedAt: [0, 50, 100] })
    )
  )

  it.effect("starts every attempt together with no delay", () =>
    Effect.map(run({ hedge: { delay: 0, maxAttempts: 3 } }, ok("a", 30), ok("b", 10), ok("c", 20)), (result) =>
      expect(result).toMatchObject({ value: "b", took: 10, startedAt: [0, 0, 0] })
    )
  )

  it.effect("starts the next at once when an attempt fails before the delay, and times the one after from there", () =>
    Effect.map(run({ hedge: { delay: 50, maxAttempts: 3 } }, bad("down", 10), Effect.never, ok("third")), (result) =>
      expect(result).toMatchObject({ value: "third", startedAt: [0, 10, 60] })
    )
  )

  it.effect("fails with the last real error when every attempt fails, even at once", () =>
    Effect.gen(function* () {
      const hedge = { delay: 50, maxAttempts: 3 }
      expect(yield* run({ hedge }, bad("a", 300), bad("b", 10), bad("c", 10))).toMatchObject({ error: "a", took: 300 })
      expect(yield* run({ hedge }, Effect.fail("a"), Effect.fail("b"), Effect.fail("c"))).toMatchObject({
        error: "c",
        took: 0
      })
    })
  )

  it.effect("does not let a hedge that is rejected locally end the call, or hide the real error", () =>
    Effect.gen(function* () {
      const options = { hedge: { delay: 50 }, bulkhead: { maxConcurrent: 1 } }
      expect(yield* run(options, ok("first", 200))).toMatchObject({ value: "first", took: 200 })
      expect(
        yield* run({ hedge: { delay: 50 }, circuitBreaker: { failureThreshold: 1 } }, bad("down", 10))
      ).toMatchObject({ error: "down" })
    })
  )

  it.effect("takes an error that is classified as a success as the result", () =>
    Effect.map(
      run({ hedge: { delay: 50 }, classifyError: () => "success" }, Effect.never, bad("declined", 5)),
      (result) => expect(result).toMatchObject({ error: "declined", took: 55 })
    )
  )

  it.effect.each([
    ["is not worth repeating", { shouldRetryError: () => false }],
    ["asks callers to wait", { retryAfter: () => "1 second" }]
  ])("starts nothing more after a failure that %s", ([, hooks]) =>
    Effect.map(run({ hedge: { delay: 50, maxAttempts: 5 }, ...hooks }, ok("first", 500), bad("down", 5)), (result) =>
      expect(result).toMatchObject({ value: "first", startedAt: [0, 50] })
    )
  )

  it.effect("ends at once on a defect, also one in a classifier", () =>
    Effect.gen(function* () {
      const died = yield* run({ hedge: { delay: 50, maxAttempts: 3 } }, Effect.never, Effect.die("bug"))
      expect([defectOf(died.exit), died.took]).toEqual(["bug", 50])
      const threw = yield* run({ hedge: { delay: 50 }, classifyResult: () => JSON.parse("{") }, Effect.never, ok(1, 5))
      expect(defectOf(threw.exit)).toBeInstanceOf(SyntaxError)
    })
  )

  it.effect("returns without waiting for a loser, whose permit is held until it has stopped", () =>
    Effect.gen(function* () {
      const stack = yield* Policy.make({
        name: "api",
        hedge: { delay: 50 },
        circuitBreaker: { failureThreshold: 1 },
        bulkhead: { maxConcurrent: 2 },
        deadline: 100
      })
      const { value, took } = yield* finish(stack.execute(script(slowToStop, ok("second", 10)).call), 60)
      expect([value, took, (yield* stack.bulkhead.stats).active]).toEqual(["second", 60, 1])
      yield* advance(1000)
      expect(yield* stack.stats).toMatchObject({
        bulkhead: { active: 0 },
        circuitBreaker: { failures: 0 },
        hedge: { wins: 1 }
      })
    })
  )

  it.effect("has its scope wait for losers", () =>
    Effect.gen(function* () {
      const scope = yield* Scope.make()
      const hedge = yield* Scope.provide(Hedge.make({ name: "api", delay: 50 }), scope)
      yield* finish(hedge.execute(script(slowToStop, ok("second")).call), 50)
      expect((yield* finish(Scope.close(scope, Exit.void))).took).toBe(1000)
    })
  )

  it.effect("has an interrupted caller wait for every attempt to stop", () =>
    Effect.gen(function* () {
      const hedge = yield* Hedge.make({ name: "api", delay: 50, maxAttempts: 5 })
      const { call, startedAt } = script(slowToStop)
      const caller = yield* start(hedge.execute(call))
      yield* advance(60)
      expect((yield* finish(Fiber.interrupt(caller))).took).toBe(1000)
      expect(startedAt).toEqual([0, 50])
    })
  )

  it.effect("releases the values of losers once each, without holding up the winner", () =>
    Effect.gen(function* () {
      const released = []
      const options = {
        hedge: { delay: 0, maxAttempts: 3 },
        classifyResult: (response) => (response.startsWith("503") ? "failure" : "success"),
        release: (response) =>
          after(
            500,
            Effect.sync(() => released.push(response))
          )
      }
      expect(yield* run(options, ok("503 a", 10), ok("503 b", 20), ok("200", 30))).toMatchObject({
        value: "200",
        took: 30
      })
      expect(released.splice(0)).toEqual(["503 a", "503 b"])
      expect(yield* run(options, ok("503 a", 10), ok("503 b", 20), ok("503 c", 30))).toMatchObject({ value: "503 c" })
      expect(released).toEqual(["503 a", "503 b"])
    })
  )

  it.effect("stays within the budget, and skips a call that opts out", () =>
    Effect.gen(function* () {
      const hedge = yield* Hedge.make({ name: "api", delay: 10 })
      const events = yield* collect(hedge.events)
      const { call, startedAt } = script(ok("slow", 100))
      yield* finish(hedge.executeWith(call, { hedge: false }))
      expect(startedAt.splice(0)).toHaveLength(1)
      yield* finish(Effect.replicateEffect(hedge.execute(call), 500, { concurrency: "unbounded" }))
      expect(startedAt).toHaveLength(600)
      expect(yield* hedge.stats).toMatchObject({ hedges: 100, denied: 400 })
      expect(events.filter(({ _tag }) => _tag === "HedgeDenied")).toHaveLength(400)
    })
  )

  it.effect("follows a latency quantile, up as well as down, within its bounds", () =>
    Effect.gen(function* () {
      const hedge = yield* Hedge.make({ name: "api", quantile: 0.9, maxDelay: 2000 })
      const delayAfter = Effect.fnUntraced(function* (scale) {
        // Latencies spread evenly from 1 to 100 times the scale, and a hedge fares no better.
        const calls = Array.from({ length: 1200 }, (_, index) =>
          hedge.execute(Effect.sleep((1 + ((index * 37) % 100)) * scale))
        )
        yield* finish(Effect.all(calls, { concurrency: 10 }), "1 day")
        return (yield* hedge.stats).delayMillis
      })
      expect((yield* hedge.stats).delayMillis).toBeUndefined()
      expect(yield* delayAfter(1)).toBeCloseTo(90, -1)
      expect(yield* delayAfter(10)).toBeCloseTo(900, -2)
      expect(yield* delayAfter(100)).toBe(2000)
      expect(yield* delayAfter(1)).toBeCloseTo(90, -1)
    })
  )
})
