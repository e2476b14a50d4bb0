import { describe, expect, it } from "@effect/vitest"
import {
  Bulkhead,
  CircuitBreaker,
  CircuitOpen,
  Deadline,
  isRejection,
  isResilienceError,
  Policy,
  ResilienceError,
  Retry,
  RetryBudget,
  Timeout
} from "@seawall/core"
import { Context, Data, Duration, Effect, Exit, Layer, Schema } from "effect"
import { advance, after, collect, defectOf, errorOf, finish, script, start } from "../support/index.ts"

const down = Effect.fail("down")
const retry = { maxAttempts: 3, initialDelay: 0 }

describe("a stack", () => {
  it.effect("runs its policies in the standard order, whatever order they are written in", () =>
    Effect.gen(function* () {
      const stack = yield* Policy.make({
        name: "api",
        timeout: 100,
        retry: { ...retry, maxAttempts: 9 },
        deadline: 250
      })
      const allowed = []
      const hang = Effect.flatMap(Deadline.remaining, (left) => (allowed.push(Duration.toMillis(left)), Effect.never))
      const { error, took } = yield* finish(stack.execute(hang))
      expect([error._tag, error.policy, took, allowed]).toEqual(["DeadlineExceeded", "api", 250, [100, 100, 50]])
    })
  )

  it.effect("with no policies passes calls through", () =>
    Effect.gen(function* () {
      const stack = yield* Policy.make({ name: "none", bulkhead: undefined })
      expect([yield* stack.execute(Effect.succeed(1)), yield* stack.stats]).toEqual([1, {}])
    })
  )

  it.effect("does not count or retry the bulkhead's rejections: 50 calls give 1 success and no breaker failure", () =>
    Effect.gen(function* () {
      const stack = yield* Policy.make({
        name: "api",
        retry,
        circuitBreaker: { failureThreshold: 1 },
        bulkhead: { maxConcurrent: 1 },
        classifyError: () => "failure"
      })
      const { value } = yield* finish(
        Effect.replicateEffect(Effect.exit(stack.execute(Effect.sleep(10))), 50, { concurrency: 50 })
      )
      expect(value.filter(Exit.isSuccess)).toHaveLength(1)
      expect(yield* stack.stats).toMatchObject({
        retry: { retries: 0 },
        circuitBreaker: { state: "closed", failures: 0 },
        bulkhead: { rejected: 49 }
      })
    })
  )

  it.effect("retries a rejection if told to, after its retryAfter", () =>
    Effect.gen(function* () {
      const stack = yield* Policy.make({
        name: "api",
        retry,
        circuitBreaker: { failureThreshold: 1, recoveryTimeout: 700 },
        shouldRetryError: (error) => isRejection(error) || undefined
      })
      const { call, startedAt } = script(down, Effect.succeed("up"))
      expect([(yield* finish(stack.execute(call))).value, startedAt]).toEqual(["up", [0, 700]])
    })
  )

  it.effect("fails with the real error, not CircuitOpen, when the call's own failure opened the breaker", () =>
    Effect.gen(function* () {
      const stack = yield* Policy.make({ name: "api", retry, circuitBreaker: { failureThreshold: 1 }, timeout: 10 })
      expect((yield* finish(stack.execute(Effect.never), 10)).error._tag).toBe("TimedOut")
      expect((yield* finish(stack.execute(Effect.never))).error._tag).toBe("CircuitOpen")
    })
  )

  it.effect("classifies once, for the retry and the breaker alike, and a call can replace a hook", () =>
    Effect.gen(function* () {
      const classifyResult = (status) => (status >= 500 ? "failure" : undefined)
      const stack = yield* Policy.make({ name: "api", retry, circuitBreaker: {}, classifyResult })
      expect(yield* stack.execute(Effect.succeed(503))).toBe(503)
      yield* stack.executeWith(Effect.succeed(503), { classifyResult: () => "success" })
      expect(yield* stack.stats).toMatchObject({ retry: { retries: 2 }, circuitBreaker: { failures: 3, successes: 1 } })
    })
  )

  it.effect("does not count time in its own queue as the dependency's slowness", () =>
    Effect.gen(function* () {
      const stack = yield* Policy.make({
        name: "api",
        circuitBreaker: { slowCallRate: 0.5, slowCallDuration: 100, minimumCalls: 2 },
        bulkhead: { maxConcurrent: 1, maxQueue: 10 }
      })
      yield* finish(Effect.replicateEffect(stack.execute(Effect.sleep(90)), 10, { concurrency: 10 }))
      expect(yield* stack.circuitBreaker.stats).toMatchObject({ successes: 10, slowCalls: 0 })
    })
  )

  it.effect("has one ordered stream of its policies' events", () =>
    Effect.gen(function* () {
      const stack = yield* Policy.make({
        name: "api",
        retry: { ...retry, maxAttempts: 2 },
        circuitBreaker: { failureThreshold: 1 },
        bulkhead: { maxConcurrent: 1 },
        timeout: 10
      })
      const events = yield* collect(stack.events)
      yield* finish(stack.execute(Effect.never))
      expect(events.map(({ _tag }) => _tag)).toEqual([
        "PermitAcquired",
        "TimedOut",
        "PermitReleased",
        "CircuitStateChanged",
        "RetryScheduled",
        "Rejected"
      ])
    })
  )
})

describe("whose time limit expired", () => {
  const failuresAfter = Effect.fnUntraced(function* (options, wrap = (call) => call) {
    const stack = yield* Policy.make({ name: "api", circuitBreaker: {}, ...options })
    const { error } = yield* finish(wrap(stack.execute(Effect.never), stack))
    return [error._tag, (yield* stack.circuitBreaker.stats).failures]
  })

  it.effect("the stack's own timeout or deadline is a failure of each attempt then running", () =>
    Effect.gen(function* () {
      expect(yield* failuresAfter({ timeout: 100 })).toEqual(["TimedOut", 1])
      expect(yield* failuresAfter({ deadline: 100 })).toEqual(["DeadlineExceeded", 1])
      expect(yield* failuresAfter({ deadline: 100, timeout: 500 })).toEqual(["DeadlineExceeded", 1])
      expect(yield* failuresAfter({ deadline: 100, hedge: { delay: 10 } })).toEqual(["DeadlineExceeded", 2])
      expect(yield* failuresAfter({ deadline: 100 }, Deadline.within(500))).toEqual(["DeadlineExceeded", 1])
    })
  )

  it.effect("the caller's deadline is neutral, as is an outer stack's timeout", () =>
    Effect.gen(function* () {
      for (const options of [{}, { timeout: 100 }, { deadline: 100 }, { deadline: 50, timeout: 50 }]) {
        expect(yield* failuresAfter(options, Deadline.within(50))).toEqual(["DeadlineExceeded", 0])
      }
      const outer = yield* Policy.make({ name: "outer", circuitBreaker: {}, timeout: 50 })
      expect(yield* failuresAfter({ deadline: 100 }, outer.execute)).toEqual(["TimedOut", 0])
      expect((yield* outer.circuitBreaker.stats).failures).toBe(1)
    })
  )

  it.effect("a deadline that passes in the stack's own queue is neutral", () =>
    Effect.gen(function* () {
      const behindAPermit = (call, stack) => Effect.scoped(Effect.andThen(stack.bulkhead.acquire, call))
      const options = { deadline: 100, bulkhead: { maxConcurrent: 1, maxQueue: 1 } }
      expect(yield* failuresAfter(options, behindAPermit)).toEqual(["DeadlineExceeded", 0])
    })
  )

  it.effect("time that runs out while waiting on the caller is neutral", () =>
    Effect.gen(function* () {
      const stalled = (_, stack) => stack.executeWith(Effect.never, { waitingOnCaller: () => true })
      expect(yield* failuresAfter({ timeout: 100 }, stalled)).toEqual(["TimedOut", 0])
      expect(yield* failuresAfter({ deadline: 100 }, stalled)).toEqual(["DeadlineExceeded", 0])
    })
  )
})

describe("reconfiguring a stack", () => {
  it.effect("keeps state, and keeps the settings that the patch does not name", () =>
    Effect.gen(function* () {
      const stack = yield* Policy.make({
        name: "api",
        deadline: 1000,
        circuitBreaker: { failureThreshold: 1 },
        bulkhead: { maxConcurrent: 2 },
        timeout: { duration: 100, maxDuration: 300 }
      })
      yield* stack.bulkhead.acquire
      yield* Effect.exit(stack.execute(down))
      yield* stack.bulkhead.reconfigure({ maxConcurrent: 5 })
      yield* stack.reconfigure({ timeout: 200, circuitBreaker: { failureThreshold: 9 }, bulkhead: { maxQueue: 1 } })
      expect(yield* stack.stats).toMatchObject({
        circuitBreaker: { state: "open" },
        bulkhead: { active: 1, capacity: 5 }
      })
      yield* stack.circuitBreaker.reset
      const allowed = (timeout) => Effect.map(stack.executeWith(Deadline.remaining, { timeout }), Duration.toMillis)
      expect([yield* allowed(undefined), yield* allowed(900)]).toEqual([200, 300])
      yield* stack.deadline.reconfigure({ duration: 50 })
      expect(yield* allowed(undefined)).toBe(50)
    })
  )

  it.effect("changes nothing if any of the patch is rejected, and cannot add a policy", () =>
    Effect.gen(function* () {
      const stack = yield* Policy.make({ name: "api", retry, bulkhead: { maxConcurrent: 2 } })
      const rejection = (patch) =>
        Effect.map(Effect.flip(stack.reconfigure(patch)), ({ problems }) => problems.map(({ option }) => option))
      expect(yield* rejection({ bulkhead: { maxConcurrent: 9 }, retry: { maxAttempts: 0 } })).toEqual([
        "retry.maxAttempts"
      ])
      expect(yield* rejection({ bulkhead: { maxConcurrent: 9 }, timeout: 10 })).toEqual(["timeout"])
      expect((yield* stack.bulkhead.stats).capacity).toBe(2)
    })
  )

  it.effect("turns the budget off and on again", () =>
    Effect.gen(function* () {
      const stack = yield* Policy.make({ name: "api", retry, budget: { minPerSecond: 0 } })
      const retriesAfter = (budget) =>
        Effect.all([stack.reconfigure({ budget }), Effect.exit(stack.execute(down))]).pipe(
          Effect.andThen(stack.retry.stats),
          Effect.map(({ retries }) => retries)
        )
      const budgets = [{}, false, { minPerSecond: 0 }, true, { minPerSecond: 0 }, undefined]
      expect(yield* Effect.forEach(budgets, retriesAfter)).toEqual([0, 2, 2, 4, 4, 6])
    })
  )
})

describe("Policy.compose", () => {
  const tracing = (log, name) => ({
    execute: (self) =>
      Effect.andThen(
        Effect.sync(() => log.push(name)),
        self
      )
  })

  it.effect("runs any policies outermost first, a user's own among them", () =>
    Effect.gen(function* () {
      const log = []
      const policy = Policy.compose(
        tracing(log, "outer"),
        yield* Retry.make({ name: "r", ...retry }),
        tracing(log, "inner")
      )
      expect(yield* Effect.flip(policy.execute(down))).toBe("down")
      expect(log).toEqual(["outer", "inner", "inner", "inner"])
    })
  )

  it.effect("acts as one stack: its own timeout fails the breaker inside it, through a user's policy", () =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make({ name: "c" })
      const timeout = yield* Timeout.make({ name: "t", duration: 10 })
      yield* finish(Policy.compose(timeout, tracing([], "mine"), Policy.compose(breaker)).execute(Effect.never))
      expect((yield* breaker.stats).failures).toBe(1)
      yield* finish(timeout.execute(breaker.execute(Effect.never)))
      expect((yield* breaker.stats).failures).toBe(1)
    })
  )

  it.effect("shares hooks given with withHooks, and releases a value that a user's policy throws away", () =>
    Effect.gen(function* () {
      const released = []
      const breaker = yield* CircuitBreaker.make({ name: "c" })
      const twice = { execute: (self) => Effect.andThen(self, self) }
      const policy = Policy.withHooks(Policy.compose(twice, breaker), {
        classifyResult: () => "failure",
        release: (value) => Effect.sync(() => released.push(value))
      })
      expect(yield* policy.execute(script(Effect.succeed("a"), Effect.succeed("b")).call)).toBe("b")
      expect([released, (yield* breaker.stats).failures]).toEqual([["a"], 2])
    })
  )

  it.effect("runs a copy of a policy with another execute as written", () =>
    Effect.gen(function* () {
      const log = []
      const copy = { ...(yield* Bulkhead.make({ name: "b", maxConcurrent: 1 })), ...tracing(log, "mine") }
      yield* Policy.compose(copy).execute(Effect.void)
      expect(log).toEqual(["mine"])
    })
  )
})

describe("Policy.Service", () => {
  class Payments extends Policy.Service()("payments", { bulkhead: { maxConcurrent: 1 }, timeout: 100 }) {}

  it.effect("shares one stack among the users of its layer", () =>
    Effect.gen(function* () {
      yield* start(Payments.execute(Effect.never))
      expect((yield* Effect.flip(Effect.void.pipe(Payments.execute))).policy).toBe("payments")
      yield* advance(100)
      expect((yield* finish(Effect.never.pipe(Payments.executeWith({ timeout: 5 })))).took).toBe(5)
      expect((yield* (yield* Payments).stats).timeout.timedOut).toBe(2)
    }).pipe(Effect.provide(Payments.layer))
  )

  it.effect("passes calls through under layerNoop", () =>
    Effect.gen(function* () {
      const slow = after(500, Effect.succeed("paid"))
      const calls = [
        Payments.execute(slow),
        Payments.executeWith(slow, { timeout: 1 }),
        Policy.compose(yield* Payments).execute(slow)
      ]
      expect((yield* finish(Effect.all(calls, { concurrency: 3 }))).value).toEqual(["paid", "paid", "paid"])
    }).pipe(Effect.provide(Payments.layerNoop))
  )

  it.effect("takes a shared budget from a service", () => {
    class Shared extends Context.Service()("Shared") {}
    class Orders extends Policy.Service()("orders", { retry, budget: Shared }) {}
    const shared = Layer.effect(Shared, RetryBudget.make({ name: "shared" }))
    return Effect.gen(function* () {
      yield* Effect.exit(Orders.execute(down))
      expect((yield* (yield* Shared).stats).granted).toBe(2)
    }).pipe(Effect.provide(Layer.provideMerge(Orders.layer, shared)))
  })

  it.effect("dies with the names of the policy and the option if its options make no sense", () =>
    Effect.gen(function* () {
      class Broken extends Policy.Service()("broken", { bulkhead: { maxConcurrent: 0 } }) {}
      const defect = defectOf(yield* Effect.exit(Layer.build(Broken.layer)))
      expect(defect.message).toMatch(/"broken".*bulkhead\.maxConcurrent/)
    })
  )
})

describe("the errors", () => {
  it.effect("survive a trip through JSON", () =>
    Effect.gen(function* () {
      const stack = yield* Policy.make({ name: "api", circuitBreaker: { failureThreshold: 1 } })
      yield* Effect.exit(stack.execute(down))
      const error = errorOf(yield* Effect.exit(stack.execute(down)))
      const json = Schema.fromJsonString(Schema.toCodecJson(ResilienceError))
      const back = Schema.decodeSync(json)(Schema.encodeSync(json)(error))
      expect(back).toBeInstanceOf(CircuitOpen)
      expect([back.message, Duration.toMillis(back.retryAfter)]).toEqual([error.message, 30_000])
      expect([isResilienceError(back), isRejection(back)]).toEqual([true, true])
    })
  )

  it("are distinguished from an application's errors of the same tag", () => {
    class Mine extends Data.TaggedError("RateLimited") {}
    for (const value of [new Mine({ policy: "mine" }), { _tag: "TimedOut" }, undefined, "CircuitOpen"]) {
      expect(isResilienceError(value)).toBe(false)
    }
  })
})
