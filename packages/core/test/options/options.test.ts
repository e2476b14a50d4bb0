import { describe, expect, it } from "@effect/vitest"
import * as Seawall from "@seawall/core"
import { Duration, Effect, Schedule } from "effect"
import { toMillis } from "../../src/internal/time/duration.ts"

const valid = {
  AdaptiveLimit: {
    initialLimit: 5,
    minLimit: 1,
    maxLimit: 9,
    decreaseFactor: 0.5,
    latencyThreshold: 9,
    alpha: 1,
    beta: 2,
    baselineWindow: 9,
    maxQueue: 1,
    maxWait: 1
  },
  Bulkhead: { maxConcurrent: 1, maxQueue: 1, maxWait: 1 },
  Chaos: { seed: 1, errorRate: 0.1, latencyRate: 0.1, minLatency: 1, maxLatency: 2 },
  CircuitBreaker: {
    failureThreshold: 1,
    failureRate: 0.5,
    slowCallRate: 0.5,
    slowCallDuration: 1,
    windowSize: 10,
    minimumCalls: 1,
    recoveryTimeout: 1,
    recoveryMultiplier: 2,
    maxRecoveryTimeout: 9,
    maxProbes: 1,
    probeTimeout: 1,
    successThreshold: 1
  },
  Deadline: { duration: 1 },
  Hedge: { delay: 1, quantile: 0.9, minDelay: 1, maxDelay: 2, maxAttempts: 2 },
  RateLimiter: { capacity: 1, refillRate: 1, maxWait: 1, maxQueue: 1, maxPause: 1 },
  Retry: { maxAttempts: 1, initialDelay: 1, maxDelay: 2, multiplier: 2, jitterFactor: 0.1, maxRetryAfter: 1 },
  RetryBudget: { ratio: 0.1, minPerSecond: 1, window: 1 },
  Timeout: { duration: 1, maxDuration: 2, maxRunOn: 1 }
}

const modules = { ...Seawall }

const errorLines = (module, options) => Effect.flip(modules[module].make({ name: "db", ...options }))

describe("a nonsensical option", () => {
  it.effect.each(Object.keys(valid))("of %s is rejectd with the policy's name and its own", (module) =>
    Effect.gen(function* () {
      const policy = yield* modules[module].make({ name: "db", ...valid[module] })
      for (const [option, good] of Object.entries(valid[module])) {
        for (const bad of [-1, NaN, Infinity, null, "many", {}, ...(good < 1 ? [1.5] : [])]) {
          for (const error of [
            yield* errorLines(module, { ...valid[module], [option]: bad }),
            yield* Effect.flip(policy.reconfigure({ [option]: bad }))
          ]) {
            expect(
              error.problems.map((problem) => problem.option),
              `${option}: ${bad}`
            ).toEqual([option])
            expect(error.message).toContain(`"db": ${option} must be`)
          }
        }
      }
    })
  )

  it.effect.each([
    ["Bulkhead", {}, "maxConcurrent is required"],
    ["Bulkhead", { maxConcurrent: 1.5 }, "maxConcurrent must be a whole number of at least 1, not 1.5"],
    ["Bulkhead", { maxConcurent: 1 }, "maxConcurent is not an option; did you mean maxConcurrent?"],
    ["CircuitBreaker", { failureRate: 50 }, "failureRate must be a number above 0 up to 1, not 50"],
    ["CircuitBreaker", { slowCallRate: 0.5 }, "slowCallDuration is required with slowCallRate"],
    ["CircuitBreaker", { windowSize: 20 }, "windowSize has no effect without failureRate or slowCallRate"],
    ["CircuitBreaker", { failureRate: 1, minimumCalls: 101 }, "minimumCalls must not be above windowSize (100)"],
    ["Retry", { initialDelay: "2 seconds", maxDelay: "1 second" }, "initialDelay must not be longer than maxDelay"],
    ["Retry", { schedule: Schedule.forever, jitter: "full" }, "jitter cannot be given with a schedule"],
    ["Retry", { jitter: "some" }, 'jitter must be one of none, proportional, full, decorrelated, not "some"'],
    ["Retry", { release: true }, "release must be a function, not true"],
    ["Hedge", {}, "delay is required without quantile"],
    ["RateLimiter", { capacity: 1 }, "refillRate is required by the tokenBucket strategy"],
    ["Policy", { timeout: { duration: -1 } }, "timeout.duration must be a duration above zero"],
    ["Policy", { timeout: "soon" }, "timeout must be a duration above zero"],
    ["Policy", { budget: { ratio: 2 } }, "budget.ratio must be a number from 0 up to 1, not 2"],
    ["Policy", { retry: 3 }, "retry must be a set of options, not 3"],
    ["Policy", { bulkhead: { maxConcurrent: 1 }, adaptive: {} }, "adaptive cannot be given with bulkhead"]
  ])("%s with %j", ([module, options, message]) =>
    Effect.map(errorLines(module, options), (error) => expect(error.message).toContain(message))
  )

  it.effect("is listed with every other", () =>
    Effect.map(
      errorLines("Policy", { deadline: 0, retry: { maxAttempts: 0, multiplier: 0.5 }, bulkhed: {} }),
      ({ problems }) =>
        expect(problems.map(({ option }) => option).sort()).toEqual([
          "bulkhed",
          "deadline",
          "retry.maxAttempts",
          "retry.multiplier"
        ])
    )
  )
})

describe("a duration", () => {
  it.each([
    [250, 250],
    ["250 millis", 250],
    ["500ms", 500],
    ["1.5s", 1500],
    ["1m30s", 90_000],
    ["1 hour 30 minutes", 5_400_000],
    [" 30 Seconds ", 30_000],
    [Duration.seconds(2), 2000],
    [{ minutes: 1, seconds: 1 }, 61_000],
    [[1, 500_000_000], 1500]
  ])("%j is %d ms", (input, millis) => expect(toMillis(input)).toBe(millis))

  it.each(["1m30m", "30s1m", "1s 1 second", "1h5s2m"])("%j has its units repeated or out of order", (input) =>
    expect(toMillis(input)).toBeNaN()
  )

  it.each(["", "30", "s", "1M", "1.2.3s", "5s x", "1,5s", "3 fortnights", { secs: 1 }, { seconds: NaN }, [1], true])(
    "%j is not one",
    (input) => expect(toMillis(input)).toBeNaN()
  )
})
