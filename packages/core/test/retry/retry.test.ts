import { describe, expect, it } from "@effect/vitest"
import { Deadline, Policy, Retry, RetryBudget } from "@seawall/core"
import { Duration, Effect, Exit, Random, Schedule } from "effect"
import { makeBackoff } from "../../src/internal/retry/backoff.ts"
import { advance, collect, errorOf, finish, script, start } from "../support/index.ts"

const down = Effect.fail("down")

/** The waits between the attempts of one call that always fails. */
const delays = Effect.fnUntraced(function* (options, attempt = down) {
  const retry = yield* Retry.make({ name: "api", ...options })
  const { call, startedAt } = script(attempt)
  yield* finish(retry.execute(call), "1 day")
  return startedAt.slice(1).map((time, index) => time - startedAt[index])
})

describe("backoff", () => {
  it.effect.each([
    [{ backoff: "fixed" }, [100, 100, 100, 100]],
    [{ backoff: "linear" }, [100, 200, 300, 400]],
    [{}, [100, 200, 400, 800]],
    [{ multiplier: 3, maxDelay: "1 second" }, [100, 300, 900, 1000]],
    [{ initialDelay: 0 }, [0, 0, 0, 0]],
    [{ initialDelay: "1 minute" }, [60_000, 60_000, 60_000, 60_000]]
  ])("with %j", ([options, expected]) =>
    Effect.map(delays({ maxAttempts: 5, jitter: "none", ...options }), (seen) => expect(seen).toEqual(expected))
  )

  it("is finite and between 0 and the cap for attempts 1 to 5,000, with every growth and jitter", () => {
    const outOfRange = []
    for (const backoff of ["fixed", "linear", "exponential"]) {
      for (const jitter of ["none", "proportional", "full", "decorrelated"]) {
        for (const initialDelay of [0, 0.001, 100, 5000]) {
          const next = makeBackoff({ backoff, jitter, initialDelay, maxDelay: 5000, multiplier: 10, jitterFactor: 1 })
          for (let attempt = 1, delay = 0; attempt <= 5000; attempt++) {
            delay = next(attempt, delay, [0, 0.5, 1 - 2 ** -53][attempt % 3])
            if (!(delay >= 0 && delay <= 5000)) outOfRange.push({ backoff, jitter, initialDelay, attempt, delay })
          }
        }
      }
    }
    expect(outOfRange).toEqual([])
  })

  it.each([
    ["full", 3, 0, [0, 400]],
    ["proportional", 3, 0, [320, 480]],
    ["proportional", 30, 0, [800, 1000]],
    ["decorrelated", 1, 0, [100, 300]],
    ["decorrelated", 2, 250, [100, 750]],
    ["decorrelated", 9, 900, [100, 1000]]
  ])("%s jitter at attempt %d after %d ms spans %j", (jitter, attempt, previous, range) => {
    const next = makeBackoff({ jitter, maxDelay: 1000 })
    expect([next(attempt, previous, 0), next(attempt, previous, 1)]).toEqual(range)
  })

  it.effect("can be asked for one delay at a time", () =>
    Effect.map(Retry.delayAfter({ initialDelay: "1 second", jitter: "none" }, 3), (delay) =>
      expect(delay).toEqual(Duration.seconds(4))
    )
  )

  it.effect("takes a share as a percentage there too", () =>
    Effect.gen(function* () {
      const delay = (jitterFactor) => Random.withSeed(Retry.delayAfter({ jitter: "proportional", jitterFactor }, 1), 1)
      expect(yield* delay("50%")).toEqual(yield* delay(0.5))
    })
  )

  it.effect("repeats with the same seed, and differs with another", () =>
    Effect.gen(function* () {
      const run = (seed) =>
        Effect.map(Random.withSeed(delays({ maxAttempts: 6 }), seed), (all) => all.map((delay) => delay.toFixed(2)))
      const first = yield* run(1)
      expect(yield* run(1)).toEqual(first)
      expect(yield* run(2)).not.toEqual(first)
    })
  )

  it.effect("comes from any Schedule, which sees the errors and starts afresh for each call", () =>
    Effect.gen(function* () {
      const inputs = []
      const schedule = Schedule.fibonacci(10).pipe(
        Schedule.while(({ input, attempt }) => Effect.sync(() => (inputs.push(input), attempt <= 4)))
      )
      expect(yield* delays({ schedule })).toEqual([10, 10, 20, 30])
      expect(inputs).toEqual(Array(5).fill("down"))
      expect(yield* delays({ schedule, maxAttempts: 4 })).toEqual([10, 10, 20])
    })
  )
})

describe("Retry", () => {
  const quick = { name: "api", initialDelay: 10, jitter: "none" }

  it.effect("makes three attempts by default, and fails with the last error", () =>
    Effect.gen(function* () {
      const retry = yield* Retry.make(quick)
      const events = yield* collect(retry.events)
      const { error } = yield* finish(
        retry.execute(script(Effect.fail(1), Effect.fail(2), Effect.fail(3), Effect.void).call)
      )
      expect(error).toBe(3)
      expect(events.map(({ _tag, attempt, reason }) => [_tag, attempt, reason])).toEqual([
        ["RetryScheduled", 1, undefined],
        ["RetryScheduled", 2, undefined],
        ["RetryGaveUp", 3, "maxAttempts"]
      ])
      expect((yield* finish(retry.execute(script(down, Effect.succeed("up")).call))).value).toBe("up")
      expect(yield* retry.stats).toEqual({ calls: 2, retries: 3, recovered: 1, gaveUp: 1 })
    })
  )

  it.effect.each([
    ["a defect", { shouldRetryError: () => true }, Effect.die("bug")],
    ["an interruption", { shouldRetryError: () => true }, Effect.interrupt],
    ["an error that the predicate rejects", { shouldRetryError: (error) => error !== "down" }, down],
    ["an error that is not a failure", { classifyError: () => "success" }, down],
    ["a neutral error", { classifyError: () => "neutral" }, down],
    [
      "a failing value that the predicate rejects",
      { classifyResult: () => "failure", shouldRetryResult: () => false },
      Effect.void
    ]
  ])("does not retry %s", ([, options, attempt]) =>
    Effect.map(delays(options, attempt), (seen) => expect(seen).toEqual([]))
  )

  it.effect("does not retry a call that opts out", () =>
    Effect.gen(function* () {
      const { call, startedAt } = script(down)
      yield* finish((yield* Retry.make(quick)).executeWith(call, { retry: false }))
      expect(startedAt).toEqual([0])
    })
  )

  it.effect("polls on a predicate over values, and returns the last when attempts run out", () =>
    Effect.gen(function* () {
      const retry = yield* Retry.make({ ...quick, shouldRetryResult: (job) => job.startsWith("pending") })
      const poll = (...states) =>
        Effect.map(finish(retry.execute(script(...states.map(Effect.succeed)).call)), ({ value }) => value)
      expect(yield* poll("pending", "done")).toBe("done")
      expect(yield* poll("pending 1", "pending 2", "pending 3", "done")).toBe("pending 3")
    })
  )

  it.effect.each([
    [
      [503, 503, 200],
      [0, 1]
    ],
    [
      [503, 503, 503],
      [0, 1]
    ]
  ])("releases each value of %j that it drops, once and before the wait, and never the last", ([statuses, dropped]) =>
    Effect.gen(function* () {
      const released = []
      const retry = yield* Retry.make({
        ...quick,
        classifyResult: ({ status }) => (status === 503 ? "failure" : "success"),
        release: ({ index }) => Effect.sync(() => released.push(index))
      })
      const caller = yield* start(
        retry.execute(script(...statuses.map((status, index) => Effect.succeed({ status, index }))).call)
      )
      expect(released).toEqual([0])
      yield* advance(100)
      expect(caller.pollUnsafe().value.index).toBe(2)
      expect(released).toEqual(dropped)
    })
  )

  it.effect("is not derailed by a release hook that fails", () =>
    Effect.gen(function* () {
      const retry = yield* Retry.make({ ...quick, shouldRetryResult: (n) => n < 2, release: () => Effect.die("bug") })
      expect((yield* finish(retry.execute(script(Effect.succeed(1), Effect.succeed(2)).call))).value).toBe(2)
    })
  )

  it.effect.each([
    ["waits for a hint that is longer than the backoff", "5 seconds", [5000, 5000]],
    ["keeps the backoff when the hint is shorter", 1, [10, 20]],
    ["ignores a hint that makes no sense", -3, [10, 20]],
    ["gives up on a hint beyond maxRetryAfter", "61 seconds", []]
  ])("%s", ([, hint, expected]) =>
    Effect.map(delays({ ...quick, retryAfter: () => hint }), (seen) => expect(seen).toEqual(expected))
  )

  it.effect("fails with the real error at once rather than start a wait that would outlast the deadline", () =>
    Effect.gen(function* () {
      const retry = yield* Retry.make({ ...quick, maxAttempts: 10, initialDelay: 100 })
      const { error, took } = yield* finish(Deadline.within(retry.execute(down), 300))
      expect([error, took]).toEqual(["down", 100])
    })
  )

  it.effect("takes new settings in place", () =>
    Effect.gen(function* () {
      const retry = yield* Retry.make(quick)
      yield* retry.reconfigure({ maxAttempts: 2 })
      const { call, startedAt } = script(down)
      yield* finish(retry.execute(call))
      expect(startedAt).toEqual([0, 10])
    })
  )
})

describe("the budget", () => {
  /** The attempts beyond the first that some failing calls make. */
  const extraAttempts = Effect.fnUntraced(function* (policy, calls) {
    const { call, startedAt } = script(down)
    const exits = yield* Effect.replicateEffect(Effect.exit(policy.execute(call)), calls, { concurrency: "unbounded" })
    expect(new Set(exits.map(errorOf))).toEqual(new Set(["down"]))
    return startedAt.length - calls
  })
  const retry = { maxAttempts: 3, initialDelay: 0 }

  it.effect("holds 1,000 failing calls to ten extra attempts for each second of its window", () =>
    Effect.gen(function* () {
      const policy = yield* Retry.make({ name: "api", ...retry })
      expect(yield* extraAttempts(policy, 1000)).toBe(100)
      yield* advance("9 seconds")
      expect(yield* extraAttempts(policy, 1000)).toBe(0)
      yield* advance("1 second")
      expect(yield* extraAttempts(policy, 1000)).toBe(100)
    })
  )

  it.effect("adds a tenth of recent successes, counted once though retry and hedge both see them", () =>
    Effect.gen(function* () {
      const stack = yield* Policy.make({ name: "api", retry, hedge: { delay: 50 }, budget: { minPerSecond: 0 } })
      yield* Effect.replicateEffect(stack.execute(Effect.void), 500)
      expect(yield* extraAttempts(stack, 1000)).toBe(50)
      yield* Effect.andThen(Effect.replicateEffect(stack.execute(Effect.void), 500), advance("10 seconds"))
      expect(yield* extraAttempts(stack, 10)).toBe(0)
    })
  )

  it.effect("is off with budget: false, on the stack or on the retry", () =>
    Effect.gen(function* () {
      expect(yield* extraAttempts(yield* Policy.make({ name: "a", retry, budget: false }), 1000)).toBe(2000)
      expect(yield* extraAttempts(yield* Policy.make({ name: "b", retry: { ...retry, budget: false } }), 1000)).toBe(
        2000
      )
    })
  )

  it.effect("can be shared between stacks, and keeps its balance when it is reconfigured", () =>
    Effect.gen(function* () {
      const budget = yield* RetryBudget.make({ name: "all", minPerSecond: 3 })
      const [a, b] = yield* Effect.forEach(["a", "b"], (name) => Policy.make({ name, retry, budget }))
      expect([yield* extraAttempts(a, 10), yield* extraAttempts(b, 10)]).toEqual([20, 10])
      yield* budget.reconfigure({ minPerSecond: 4 })
      expect(yield* budget.stats).toMatchObject({ available: 10, granted: 30 })
      expect(yield* Effect.exit(a.execute(script(down, Effect.void).call))).toEqual(Exit.void)
    })
  )
})
