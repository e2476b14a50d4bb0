import { describe, expect, it } from "@effect/vitest"
import { Bulkhead, CircuitBreaker, Deadline, Policy } from "@seawall/core"
import { Effect, Exit } from "effect"
import { advance, after, finish, script, start, sweepInterruptions } from "../support/index.ts"

const work = after(10, Effect.succeed("done"))
const failing = after(10, Effect.fail("down"))

describe("a caller interrupted at every possible step", () => {
  const leavesNothing = (name, scenario) => it.effect(name, () => sweepInterruptions(Effect.gen(scenario)))

  const idle = (limiter) => (where) =>
    Effect.map(limiter.stats, (stats) => expect(stats, where).toMatchObject({ active: 0, queued: 0 }))

  leavesNothing("releases a bulkhead's permit, and leaves its queue", function* () {
    const bulkhead = yield* Bulkhead.make({ name: "b", maxConcurrent: 1, maxWait: 1000 })
    const call = Effect.all([bulkhead.execute(work), bulkhead.execute(work)], { concurrency: 2 })
    return { call, check: idle(bulkhead) }
  })

  leavesNothing("returns a scoped permit, and one kept with retain", function* () {
    const bulkhead = yield* Bulkhead.make({ name: "b", maxConcurrent: 1, maxWait: 1000 })
    const acquired = Effect.scoped(Effect.andThen(bulkhead.acquire, work))
    const retained = Effect.scoped(Effect.andThen(bulkhead.execute(Bulkhead.retain), work))
    return { call: Effect.all([retained, acquired], { concurrency: 2 }), check: idle(bulkhead) }
  })

  leavesNothing("returns an adaptive limit's permit, and moves no limit", function* () {
    const stack = yield* Policy.make({ name: "a", adaptive: { initialLimit: 1 } })
    const call = Effect.all([stack.execute(work), stack.execute(work)], { concurrency: 2 })
    const check = (where) =>
      Effect.map(stack.adaptive.stats, (stats) =>
        expect(stats, where).toMatchObject({ active: 0, queued: 0, limit: 1 })
      )
    return { call, check }
  })

  leavesNothing("leaves a rate limiter's queue", function* () {
    const stack = yield* Policy.make({ name: "r", rateLimiter: { capacity: 1, window: 20, maxWait: 1000 } })
    const call = Effect.all([stack.execute(work), stack.execute(work)], { concurrency: 2 })
    return {
      call,
      check: (where) => Effect.map(stack.rateLimiter.stats, ({ queued }) => expect(queued, where).toBe(0))
    }
  })

  leavesNothing("returns a breaker's probe slot, and records no failure", function* () {
    const breaker = yield* CircuitBreaker.make({
      name: "c",
      failureThreshold: 1,
      recoveryTimeout: 0,
      probeTimeout: "1 hour",
      successThreshold: 9
    })
    yield* Effect.exit(breaker.execute(Effect.fail("down")))
    const check = Effect.fnUntraced(function* (where) {
      expect(yield* Effect.exit(breaker.execute(Effect.void)), where).toEqual(Exit.void)
      expect((yield* breaker.stats).failures, where).toBe(1)
    })
    return { call: breaker.execute(work), check }
  })

  leavesNothing("stops the work and the timers of nested deadlines", function* () {
    const call = Effect.never.pipe(Deadline.within(50), Deadline.within(20), Deadline.within(30))
    return { call, check: (where, exit) => Effect.sync(() => expect(exit._tag, where).toBe("Failure")) }
  })

  leavesNothing("returns the permit of work that was left to run on", function* () {
    const stack = yield* Policy.make({
      name: "t",
      bulkhead: { maxConcurrent: 1 },
      timeout: { duration: 10, runOn: true }
    })
    return { call: stack.execute(after(30, Effect.void)), check: idle(stack.bulkhead) }
  })

  leavesNothing("returns or releases each value of a whole stack, exactly once", function* () {
    const opened = []
    const released = []
    const open = (status) => Effect.sync(() => opened[opened.push({ status }) - 1])
    const stack = yield* Policy.make({
      name: "s",
      deadline: 1000,
      retry: { initialDelay: 10, jitter: "none" },
      hedge: { delay: 10 },
      circuitBreaker: { failureThreshold: 100 },
      bulkhead: { maxConcurrent: 2, maxWait: 100 },
      timeout: 30,
      classifyResult: (response) => (response.status === 503 ? "failure" : undefined),
      release: (response) => Effect.sync(() => released.push(response))
    })
    const { call } = script(after(20, open(503)), after(10, open(503)), Effect.never, after(10, open(200)))
    const check = Effect.fnUntraced(function* (where, exit) {
      yield* idle(stack.bulkhead)(where)
      expect(new Set(released).size, where).toBe(released.length)
      const kept = opened.filter((response) => !released.includes(response))
      if (Exit.isSuccess(exit)) expect(kept, where).toEqual([exit.value])
      else
        expect(
          kept.filter(({ status }) => status === 503),
          where
        ).toEqual([])
    })
    return { call: stack.execute(call), check }
  })

  leavesNothing("leaves no backoff or injected delay running", function* () {
    const chaos = { enabled: true, latencyRate: 1, minLatency: 10, maxLatency: 10 }
    const stack = yield* Policy.make({ name: "r", retry: { maxAttempts: 2, initialDelay: 10, jitter: "none" }, chaos })
    const check = (where) => Effect.map(stack.retry.stats, ({ retries }) => expect(retries, where).toBeLessThan(2))
    return { call: stack.execute(failing), check }
  })
})

it.effect("a permit is held until interrupted work has really stopped", () =>
  Effect.gen(function* () {
    const stack = yield* Policy.make({ name: "s", bulkhead: { maxConcurrent: 1 }, timeout: "1 minute" })
    const caller = yield* start(stack.execute(Effect.onInterrupt(Effect.never, () => Effect.sleep(100))))
    caller.interruptUnsafe()
    yield* advance(99)
    expect((yield* stack.bulkhead.stats).active).toBe(1)
    expect(caller.pollUnsafe()).toBeUndefined()
    yield* advance(1)
    expect((yield* stack.bulkhead.stats).active).toBe(0)
    expect(Exit.hasInterrupts(caller.pollUnsafe())).toBe(true)
  })
)

it.effect.each([
  ["a timeout", { timeout: 100 }],
  ["a hedge", { hedge: { delay: 100 } }]
])("a defect in the clean-up of cancelled work is not lost under %s", ([, options]) =>
  Effect.gen(function* () {
    const stack = yield* Policy.make({ name: "s", deadline: 50, ...options })
    const { exit } = yield* finish(stack.execute(Effect.ensuring(Effect.never, Effect.die("bug"))))
    expect(exit.cause.reasons.map(({ defect }) => defect)).toEqual(["bug"])
  })
)
