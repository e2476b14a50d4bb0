import { describe, expect, it } from "@effect/vitest"
import { CircuitBreaker } from "@seawall/core"
import { Cause, Duration, Effect, Exit, Fiber } from "effect"
import { TestClock } from "effect/testing"
import { advance, after, collect, errorOf, finish, script, start } from "../support/index.ts"

const make = Effect.fnUntraced(function* (options) {
  const breaker = yield* CircuitBreaker.make({ name: "api", ...options })
  const repeat =
    (work) =>
    (times = 1) =>
      Effect.replicateEffect(Effect.exit(breaker.execute(work)), times)
  return { breaker, fail: repeat(Effect.fail("down")), succeed: repeat(Effect.void), state: breaker.state }
})

/** A breaker that has opened, and whose open time has just passed. */
const halfOpen = Effect.fnUntraced(function* (options) {
  const made = yield* make({ failureThreshold: 1, recoveryTimeout: "30 seconds", ...options })
  yield* Effect.andThen(made.fail(), advance("30 seconds"))
  expect(yield* made.state).toBe("halfOpen")
  return made
})

describe("a closed breaker", () => {
  it.effect("opens after five failures in a row by default, and a success starts the count again", () =>
    Effect.gen(function* () {
      const { fail, succeed, state } = yield* make({})
      yield* Effect.all([fail(4), succeed(), fail(4)])
      expect(yield* state).toBe("closed")
      yield* fail()
      expect(yield* state).toBe("open")
    })
  )

  it.effect("neither counts cancellations nor lets them break a run of failures", () =>
    Effect.gen(function* () {
      const { breaker, fail, state } = yield* make({ failureThreshold: 3 })
      yield* fail(2)
      yield* Effect.replicateEffect(Effect.flatMap(start(breaker.execute(Effect.never)), Fiber.interrupt), 20)
      expect(yield* state).toBe("closed")
      yield* fail()
      expect(yield* state).toBe("open")
    })
  )

  it.effect("opens at the 50th failure of a window of 100, however many successes came before", () =>
    Effect.gen(function* () {
      const { breaker, fail, succeed, state } = yield* make({ failureRate: 0.5, windowSize: 100 })
      yield* Effect.all([succeed(10_000), fail(49)])
      expect(yield* breaker.stats).toMatchObject({ state: "closed", windowCalls: 100, failureRate: 0.49 })
      yield* fail()
      expect(yield* state).toBe("open")
    })
  )

  it.effect("waits for minimumCalls, and stays open for the full time when a success is what reaches it", () =>
    Effect.gen(function* () {
      yield* advance("1 hour")
      const { fail, succeed, state } = yield* make({ failureRate: 0.5, minimumCalls: 10 })
      yield* fail(9)
      expect(yield* state).toBe("closed")
      yield* Effect.andThen(succeed(), advance("29 seconds"))
      expect(yield* state).toBe("open")
    })
  )

  it.effect("forgets failures that have left a window of time", () =>
    Effect.gen(function* () {
      const { breaker, fail, succeed, state } = yield* make({
        failureRate: 0.5,
        windowDuration: "10 seconds",
        minimumCalls: 4
      })
      yield* Effect.all([fail(3), advance("10 seconds"), succeed(2), advance("5 seconds"), fail()])
      expect(yield* breaker.stats).toMatchObject({ state: "closed", windowCalls: 3 })
      yield* fail()
      expect(yield* state).toBe("open")
    })
  )

  it.effect("opens on the rate of slow calls, even if they all succeed", () =>
    Effect.gen(function* () {
      const { breaker, state } = yield* make({ slowCallRate: 0.5, slowCallDuration: 100, minimumCalls: 4 })
      for (const millis of [100, 100, 101]) yield* finish(breaker.execute(Effect.sleep(millis)), millis)
      expect(yield* breaker.stats).toMatchObject({ state: "closed", slowCalls: 1 })
      yield* finish(breaker.execute(Effect.sleep(101)), 101)
      expect(yield* state).toBe("open")
    })
  )

  it.effect("counts a defect as a failure, and passes it on as a defect", () =>
    Effect.gen(function* () {
      const { breaker, state } = yield* make({ failureThreshold: 1, classifyError: () => "success" })
      expect(yield* Effect.exit(breaker.execute(Effect.die("bug")))).toEqual(Exit.die("bug"))
      expect(yield* state).toBe("open")
    })
  )

  it.effect("follows the user's classification of errors and of values", () =>
    Effect.gen(function* () {
      const { breaker, state } = yield* make({
        failureThreshold: 2,
        classifyError: (error) => (error === "declined" ? "success" : undefined),
        classifyResult: (status) => (status === 503 ? "failure" : undefined)
      })
      yield* Effect.replicateEffect(Effect.exit(breaker.execute(Effect.fail("declined"))), 5)
      expect(yield* state).toBe("closed")
      expect(yield* Effect.replicateEffect(breaker.execute(Effect.succeed(503)), 2)).toEqual([503, 503])
      expect(yield* state).toBe("open")
    })
  )
})

describe("an open breaker", () => {
  it.effect("rejects without calling, and says how long is left", () =>
    Effect.gen(function* () {
      const { breaker, fail } = yield* make({ failureThreshold: 1, recoveryTimeout: "30 seconds" })
      yield* Effect.andThen(fail(), advance("12 seconds"))
      const { call, startedAt } = script(Effect.void)
      const error = yield* Effect.flip(breaker.execute(call))
      expect(error).toMatchObject({ _tag: "CircuitOpen", policy: "api", state: "open" })
      expect(Duration.toSeconds(error.retryAfter)).toBe(18)
      expect(startedAt).toEqual([])
    })
  )

  it.effect("is not moved by a step of the wall clock", () =>
    Effect.gen(function* () {
      yield* advance("1 day")
      const { fail, state } = yield* make({ failureThreshold: 1, recoveryTimeout: "30 seconds" })
      yield* Effect.all([fail(), TestClock.setTime(0), advance("30 seconds")])
      expect(yield* state).toBe("halfOpen")
    })
  )

  it.effect("ignores the late results of calls from before it opened", () =>
    Effect.gen(function* () {
      const { breaker, fail, state } = yield* make({ failureThreshold: 1, recoveryTimeout: 100 })
      yield* start(breaker.execute(Effect.sleep(150)))
      yield* start(breaker.execute(after(160, Effect.fail("down"))))
      yield* Effect.all([fail(), advance(100), state, advance(100)])
      expect(yield* state).toBe("halfOpen")
    })
  )

  it.effect("stays open for longer after each failed recovery, up to a cap, until it has closed", () =>
    Effect.gen(function* () {
      const { breaker, fail, succeed } = yield* make({
        failureThreshold: 1,
        recoveryTimeout: "1 second",
        recoveryMultiplier: 2,
        maxRecoveryTimeout: "5 seconds"
      })
      const failAndWait = Effect.gen(function* () {
        yield* fail()
        const { retryAfter } = yield* Effect.flip(breaker.execute(Effect.void))
        yield* advance(retryAfter)
        return Duration.toSeconds(retryAfter)
      })
      expect(yield* Effect.replicateEffect(failAndWait, 5)).toEqual([1, 2, 4, 5, 5])
      expect((yield* Effect.replicateEffect(failAndWait, 1100)).at(-1)).toBe(5)
      yield* succeed()
      expect(yield* failAndWait).toBe(1)
    })
  )

  it.effect("stays open when it is reconfigured, and takes the new open time", () =>
    Effect.gen(function* () {
      const { breaker, fail, state } = yield* make({ failureThreshold: 1 })
      yield* Effect.all([
        fail(),
        breaker.reconfigure({ failureThreshold: 50, recoveryTimeout: "1 minute" }),
        advance("59 seconds")
      ])
      expect(yield* state).toBe("open")
      yield* advance("1 second")
      expect(yield* state).toBe("halfOpen")
    })
  )
})

describe("a half-open breaker", () => {
  it.effect("admits exactly maxProbes of 100 calls, and a cancelled probe frees its slot", () =>
    Effect.gen(function* () {
      const { breaker } = yield* halfOpen({ maxProbes: 2 })
      const { call, startedAt } = script(Effect.never)
      const calls = yield* Effect.replicateEffect(start(breaker.execute(call)), 100)
      expect(startedAt).toHaveLength(2)
      expect(errorOf(calls[2].pollUnsafe())).toMatchObject({ state: "halfOpen" })
      yield* Fiber.interrupt(calls[0])
      yield* Effect.replicateEffect(start(breaker.execute(call)), 100)
      expect(startedAt).toHaveLength(3)
      expect(yield* breaker.stats).toMatchObject({ state: "halfOpen", successes: 0, failures: 1 })
    })
  )

  it.effect("closes after successThreshold probes, and opens again on one failure", () =>
    Effect.gen(function* () {
      const { fail, succeed, state } = yield* halfOpen({ successThreshold: 2 })
      yield* Effect.all([succeed(), fail()])
      expect(yield* state).toBe("open")
      yield* Effect.andThen(advance("30 seconds"), succeed())
      expect(yield* state).toBe("halfOpen")
      yield* succeed()
      expect(yield* state).toBe("closed")
    })
  )

  it.effect("is not wedged by a probe that hangs", () =>
    Effect.gen(function* () {
      const { breaker, succeed, state } = yield* halfOpen({})
      yield* start(breaker.execute(Effect.never))
      expect(errorOf((yield* succeed())[0])._tag).toBe("CircuitOpen")
      yield* Effect.andThen(advance("30 seconds"), succeed())
      expect(yield* state).toBe("closed")
    })
  )

  it.effect.each([
    ["an ignored error", () => "neutral", "odd"],
    ["a classifier that throws", () => JSON.parse("{"), "SyntaxError"],
    ["a classifier that returns nonsense", () => true, "A classifier must return"]
  ])("is not wedged by %s", ([, classify, seen]) =>
    Effect.gen(function* () {
      const { breaker, succeed, state } = yield* halfOpen({
        classifyError: (error) => (error === "odd" ? classify() : undefined)
      })
      const exit = yield* Effect.exit(breaker.execute(Effect.fail("odd")))
      expect(Cause.pretty(exit.cause)).toContain(seen)
      expect(yield* state).toBe("halfOpen")
      yield* succeed()
      expect(yield* state).toBe("closed")
    })
  )

  it.effect("opens again on a slow probe, when slowness is what it watches", () =>
    Effect.gen(function* () {
      const { breaker, state } = yield* halfOpen({ slowCallRate: 1, slowCallDuration: 100 })
      yield* finish(breaker.execute(Effect.sleep(200)), 200)
      expect(yield* state).toBe("open")
    })
  )

  it.effect("starts with an empty window once it has closed", () =>
    Effect.gen(function* () {
      const { fail, succeed, state } = yield* make({ failureRate: 0.5, minimumCalls: 4, recoveryTimeout: 10 })
      yield* Effect.all([fail(4), advance(10), succeed(), fail(3)])
      expect(yield* state).toBe("closed")
    })
  )
})

it.effect("a forced breaker ignores both time and failures until it is reset", () =>
  Effect.gen(function* () {
    const { breaker, fail, succeed, state } = yield* make({ failureThreshold: 2 })
    const events = yield* collect(breaker.events)
    yield* Effect.andThen(breaker.forceOpen, advance("1 day"))
    const rejection = errorOf((yield* succeed())[0])
    expect([rejection.state, rejection.retryAfter]).toEqual(["forcedOpen", undefined])
    yield* breaker.forceClosed
    expect((yield* fail(10)).map(errorOf)).toEqual(Array(10).fill("down"))
    yield* Effect.andThen(breaker.reset, fail())
    expect(yield* state).toBe("closed")
    yield* Effect.andThen(fail(), advance(0))
    expect(events.filter(({ _tag }) => _tag === "CircuitStateChanged").map(({ to }) => to)).toEqual([
      "forcedOpen",
      "forcedClosed",
      "closed",
      "open"
    ])
  })
)
