import { describe, expect } from "@effect/vitest"
import { Bulkhead, Health, Policy } from "@seawall/core"
import { Effect } from "effect"
import { column, failOn, makeBalancer, occurrences, picks, test } from "./support.ts"
import { advance, after, defectOf, finish, sweepInterruptions } from "../support/index.ts"

const shouldFailOver = (error) => String(error).endsWith("is down")

describe("failover", () => {
  test("is off unless it is asked for, and reconfigure turns it on", function* () {
    const balancer = yield* makeBalancer("ab", { strategy: "firstAvailable" })
    expect(yield* picks(balancer, 2, failOn("a"))).toBe("aa")
    yield* balancer.reconfigure({ shouldFailOver })
    expect(yield* picks(balancer, 2, failOn("a"))).toBe("abab")
  })

  for (const strategy of [undefined, "firstAvailable", "roundRobin", "weighted", "random", "leastLoaded"]) {
    test(`under ${strategy ?? "the default"}, counts against the targets and is hidden from the stack`, function* () {
      const balancer = yield* makeBalancer("abc", { strategy, shouldFailOver })
      const stack = yield* Policy.make({
        name: "s",
        retry: { initialDelay: 0 },
        circuitBreaker: { failureThreshold: 1 },
        rateLimiter: { capacity: 60, refillRate: 1 }
      })
      const seen = yield* picks(balancer.through(stack), 60, failOn("ab"))
      expect(seen).toMatch(/^((a|b|ab|ba)?c){60}$/)
      expect(occurrences(seen, "a")).toBeGreaterThan(0)
      expect(yield* column(balancer, "failures")).toEqual([occurrences(seen, "a"), occurrences(seen, "b"), 0])
      expect(yield* stack.stats).toMatchObject({ retry: { retries: 0 }, circuitBreaker: { state: "closed" } })
    })
  }

  test("leaves the rotation of first attempts even, and leads to ejection", function* () {
    const balancer = yield* makeBalancer("ab", { shouldFailOver, ejection: { failureThreshold: 2 } })
    expect(yield* picks(balancer, 6, failOn("a"))).toBe("abbabbbb")
    expect(yield* column(balancer, "status")).toEqual(["ejected", "healthy"])
  })

  test("tries each target once, and then the breaker learns of one failure", function* () {
    const balancer = yield* makeBalancer("abc", { strategy: "firstAvailable", shouldFailOver })
    const stack = yield* Policy.make({ name: "s", circuitBreaker: { failureThreshold: 2 } })
    const call = Effect.flip(balancer.through(stack).execute(failOn("abc")))
    expect([yield* call, yield* call, (yield* call)._tag]).toEqual(["c is down", "c is down", "CircuitOpen"])
    expect(yield* balancer.stats).toMatchObject({ failures: 6, rejected: 0, active: 0 })
  })

  test("is no failure of the dependency if one target's error was neutral", function* () {
    const classifyError = (error) => (error === "a is down" ? "neutral" : undefined)
    const balancer = yield* makeBalancer("ab", { shouldFailOver, classifyError })
    const stack = yield* Policy.make({ name: "s", circuitBreaker: { failureThreshold: 1 } })
    const call = Effect.flip(balancer.through(stack).execute(failOn("ab")))
    expect([yield* call, yield* call]).toEqual(["a is down", "a is down"])
    expect(yield* column(balancer, "failures")).toEqual([0, 2])
  })

  test("leaves other errors, and defects, alone", function* () {
    const balancer = yield* makeBalancer("ab", { strategy: "firstAvailable", shouldFailOver })
    expect(yield* picks(balancer, 1, () => Effect.fail("declined"))).toBe("a")
    expect(defectOf(yield* Effect.exit(balancer.execute(() => Effect.die("a is down"))))).toBe("a is down")
    expect(yield* column(balancer, "attempts")).toEqual([2, 0])
  })

  test("takes a retry back to the target that it left, if no other is up", function* () {
    const balancer = yield* makeBalancer("ab", { strategy: "firstAvailable", shouldFailOver })
    const stack = yield* Policy.make({ name: "s", retry: { maxAttempts: 3, initialDelay: 0, budget: false } })
    const use = (id) => Effect.fail(id === "a" ? "busy" : "b is down")
    expect(yield* picks(balancer.through(stack), 1, use)).toBe("ababa")
  })

  test("serves a hedge, on a target that the call is not using", function* () {
    const balancer = yield* makeBalancer("abc", { strategy: "firstAvailable", shouldFailOver })
    const stack = yield* Policy.make({ name: "s", hedge: { delay: 10, maxAttempts: 2 } })
    const use = (id) => (id === "a" ? Effect.never : Effect.as(failOn("b")(id), id))
    expect(yield* finish(balancer.through(stack).execute(use))).toMatchObject({ value: "c", took: 10 })
  })

  test("shares one timeout among the targets", function* () {
    const balancer = yield* makeBalancer("abc", { strategy: "firstAvailable", shouldFailOver })
    const stack = yield* Policy.make({ name: "s", timeout: 100 })
    const call = balancer.through(stack).execute((id) => after(60, failOn("abc")(id)))
    expect(yield* finish(call)).toMatchObject({ error: { _tag: "TimedOut" }, took: 100 })
    expect(yield* column(balancer, "attempts")).toEqual([1, 1, 0])
  })

  test("keeps the real error if pick rejects the other targets", function* () {
    const pick = (candidates) => candidates.find(({ id }) => id === "a")
    const balancer = yield* makeBalancer("ab", { pick, shouldFailOver })
    expect(yield* Effect.flip(balancer.execute(failOn("a")))).toBe("a is down")
  })

  test("leaves no load wherever it is interrupted", function* () {
    yield* sweepInterruptions(
      Effect.gen(function* () {
        const balancer = yield* makeBalancer("ab", { shouldFailOver })
        const use = (id) => Effect.andThen(failOn("a")(id), Effect.andThen(Bulkhead.retain, Effect.sleep(10)))
        const check = (where) => Effect.map(column(balancer, "load"), (load) => expect(load, where).toEqual([0, 0]))
        return { call: Effect.scoped(balancer.execute(use)), check }
      })
    )
  })
})

describe("a health check that returns neutral", () => {
  test("changes neither a target's status nor its run of failures", function* () {
    const down = Health.unhealthy("Down.")
    const results = [true, down, "neutral", "neutral", down, "neutral", true]
    const check = () => Effect.sync(() => results.shift())
    const healthCheck = { interval: 100, failureThreshold: 2, successThreshold: 1 }
    const balancer = yield* makeBalancer("a", { check, healthCheck })
    const seen = []
    for (let run = 0; run < 6; run++) seen.push(...(yield* Effect.andThen(advance(100), column(balancer, "status"))))
    expect(seen).toEqual(["healthy", "healthy", "healthy", "unhealthy", "unhealthy", "healthy"])
  })
})
