/** A call that leaves a queue starts only if the policies that admitted it earlier still would. */
import { describe, expect, it } from "@effect/vitest"
import {
  Bulkhead,
  CircuitBreaker,
  Deadline,
  Hedge,
  KeyedPolicy,
  Policy,
  RateLimiter,
  Retry,
  Timeout
} from "@seawall/core"
import { Effect, Exit, Fiber, Random } from "effect"
import { deferOutcome } from "../../src/internal/pipeline/deferredOutcome.ts"
import { advance, after, errorOf, finish, now, script, start, sweepInterruptions } from "../support/index.ts"
import { fivePerSecond, overTheLimit, stalledUntil, withinTheLimit } from "../support/starts.ts"

const test = (name, body) => it.effect(name, () => Effect.gen(body))

const bulkhead = { maxConcurrent: 2, maxQueue: 100 }
const single = { maxConcurrent: 1, maxQueue: 100 }

/** Makes `count` calls, `gap` apart, lets them all end, and counts their outcomes by tag. */
const outcomes = Effect.fnUntraced(function* (call, count, gap = 0) {
  const calls = Array.from({ length: count }, (_, index) =>
    Effect.exit(index * gap > 0 ? after(index * gap, call) : call)
  )
  const { value } = yield* finish(Effect.all(calls, { concurrency: "unbounded" }))
  const counts = {}
  for (const exit of value) {
    const tag = Exit.isSuccess(exit) ? "ok" : (errorOf(exit)?._tag ?? errorOf(exit))
    counts[tag] = (counts[tag] ?? 0) + 1
  }
  return counts
})

describe.each(Object.keys(fivePerSecond))("a %s in front of a queue", (strategy) => {
  const rate = fivePerSecond[strategy]
  const forms = {
    bulkhead: (rateLimiter) => Policy.make({ name: "s", rateLimiter, bulkhead }),
    "adaptive limit": (rateLimiter) =>
      Policy.make({ name: "s", rateLimiter, adaptive: { initialLimit: 2, maxLimit: 2, maxQueue: 100, maxWait: "1h" } }),
    "keyed stack": (rateLimiter) =>
      Effect.map(KeyedPolicy.make({ name: "s", maxKeys: 10, rateLimiter, bulkhead }), (keyed) => keyed.forKey("a")),
    "bulkhead that keys share": Effect.fnUntraced(function* (rateLimiter) {
      const keyed = yield* RateLimiter.makeKeyed({ name: "s", ...rateLimiter })
      return Policy.compose(keyed.forKey("a"), yield* Bulkhead.make({ name: "s", ...bulkhead }))
    })
  }

  it.effect.each(Object.keys(forms))("lets no burst out of a %s after a stall of the dependency", (form) =>
    Effect.gen(function* () {
      const { call, startedAt } = stalledUntil(6000)
      const policy = yield* forms[form]({ ...rate, maxWait: "1 minute" })
      expect(yield* outcomes(policy.execute(call), 50, 200)).toEqual({ ok: 50 })
      expect(overTheLimit(strategy, startedAt)).toBeUndefined()
      // The 48 that are left start at the full rate.
      expect(startedAt.at(-1)).toBeLessThan(15_100)
    })
  )

  test("rejects the burst if calls may not wait for their permits, and counts each admission once", function* () {
    const { call, startedAt } = stalledUntil(6000)
    const stack = yield* forms.bulkhead(rate)
    expect(yield* outcomes(stack.execute(call), 30, 200)).toEqual({ ok: 7, RateLimited: 23 })
    expect(overTheLimit(strategy, startedAt)).toBeUndefined()
    expect(yield* stack.stats).toMatchObject({ rateLimiter: { admitted: 30, rejected: 23 }, bulkhead: { active: 0 } })
  })

  test("charges no call twice, however long a steady queue is", function* () {
    const stack = yield* Policy.make({ name: "s", rateLimiter: rate, bulkhead: single })
    const { call } = script(Effect.sleep(3100), Effect.sleep(250))
    expect(yield* outcomes(stack.execute(call), 100, 250)).toEqual({ ok: 100 })
  })

  test("starts a whole burst that it admitted, after a queue", function* () {
    const stack = yield* Policy.make({ name: "s", rateLimiter: rate, bulkhead: single })
    expect(yield* outcomes(stack.execute(Effect.sleep(10)), 8)).toEqual({ ok: 5, RateLimited: 3 })
  })

  it.effect.each(withinTheLimit)("neither rejects nor slows $name, which a queue spreads out", (traffic) =>
    Effect.gen(function* () {
      const startTimes = Effect.fnUntraced(function* (limit) {
        const stack = yield* Policy.make({ name: "s", bulkhead: single, ...limit })
        const { call, startedAt } = script(...traffic.latencies.map(Effect.sleep))
        const calls = traffic.arrivals.map((at) => after(at, Effect.exit(stack.execute(call))))
        const began = yield* now
        yield* finish(Effect.all(calls, { concurrency: "unbounded" }))
        return startedAt.map((time) => time - began)
      })
      const unlimited = yield* startTimes({})
      expect([traffic.arrivals, unlimited].map((times) => overTheLimit(strategy, times))).toEqual([
        undefined,
        undefined
      ])
      expect(yield* startTimes({ rateLimiter: rate })).toEqual(unlimited)
    })
  )

  it.effect.each([0, 300, 5000])("keeps to the limit under random traffic, with a maxWait of %d", (maxWait) =>
    Effect.gen(function* () {
      const stack = yield* Policy.make({
        name: "s",
        rateLimiter: { ...rate, maxWait },
        bulkhead: { ...bulkhead, maxWait: 2000 }
      })
      const startedAt = []
      const calls = []
      for (let index = 0; index < 300; index++) {
        const latency = yield* Random.nextIntBetween(0, (yield* Random.next) < 0.2 ? 3000 : 50)
        const work = Effect.flatMap(now, (time) =>
          after(
            latency,
            Effect.sync(() => startedAt.push(time))
          )
        )
        calls.push(after(yield* Random.nextIntBetween(0, 50_000), Effect.exit(stack.execute(work))))
      }
      yield* finish(Effect.all(calls, { concurrency: "unbounded" }))
      expect(startedAt.length).toBeGreaterThan(100)
      expect(
        overTheLimit(
          strategy,
          startedAt.sort((a, b) => a - b)
        )
      ).toBeUndefined()
      expect(yield* stack.stats).toMatchObject({ rateLimiter: { queued: 0 }, bulkhead: { active: 0, queued: 0 } })
    }).pipe(Random.withSeed(strategy + maxWait))
  )
})

describe("a rate limit", () => {
  test("serves a call that leaves a queue before those that it has yet to admit", function* () {
    const rateLimiter = { capacity: 1, window: 1000, maxWait: "1 minute" }
    const stack = yield* Policy.make({ name: "s", rateLimiter, bulkhead: single })
    const { call, startedAt } = stalledUntil(3500)
    expect(yield* outcomes(stack.execute(call), 6)).toEqual({ ok: 6 })
    expect(startedAt).toEqual([0, 3500, 4500, 5500, 6500, 7500])
  })

  describe("whose starts a backlog has used up", () => {
    /** The queued call starts at 2000, so at 2100 the limit allows an admission and no start. */
    const setUp = Effect.fnUntraced(function* (maxWait) {
      const rateLimiter = { capacity: 1, window: 1000, maxWait }
      const stack = yield* Policy.make({ name: "s", rateLimiter, bulkhead: single, timeout: 100 })
      yield* start(stack.bulkhead.execute(Effect.sleep(2000)))
      yield* start(stack.execute(Effect.void))
      yield* advance(2100)
      return stack
    })
    const ways = {
      "a call that finds the bulkhead free": (stack) => stack.execute(now),
      "a call with no bulkhead": (stack) => stack.rateLimiter.execute(now),
      "a call through pipes": (stack) =>
        now.pipe(stack.timeout.execute, stack.bulkhead.execute, stack.rateLimiter.execute),
      "a call whose outcome is deferred": (stack) => stack.rateLimiter.execute(deferOutcome(() => now)),
      acquire: (stack) => Effect.andThen(stack.rateLimiter.acquire(), now)
    }

    it.effect.each(Object.keys(ways))("holds %s until the limit allows a start", (way) =>
      Effect.gen(function* () {
        expect((yield* finish(ways[way](yield* setUp(5000)))).value).toBe(3000)
      })
    )

    it.effect.each(Object.keys(ways))("rejects %s if it may not wait", (way) =>
      Effect.gen(function* () {
        const stack = yield* setUp(0)
        expect([yield* stack.rateLimiter.available, yield* stack.rateLimiter.tryAcquire()]).toEqual([0, false])
        expect((yield* finish(ways[way](stack))).error._tag).toBe("RateLimited")
      })
    )
  })

  test("holds after a wait at another", function* () {
    const outer = yield* RateLimiter.make({ name: "outer", ...fivePerSecond.slidingWindow, maxWait: "1 minute" })
    const inner = yield* RateLimiter.make({ name: "inner", capacity: 100, window: 1000, maxWait: "1 minute" })
    const { call, startedAt } = script(Effect.void)
    yield* inner.pause(6000)
    expect(yield* outcomes(Policy.compose(outer, inner).execute(call), 30, 200)).toEqual({ ok: 30 })
    expect(overTheLimit("slidingWindow", startedAt)).toBeUndefined()
  })

  test("is paid once for a retry inside it, even one that queues", function* () {
    const limiter = yield* RateLimiter.make({ name: "s", capacity: 1, window: "1 hour" })
    const pool = yield* Bulkhead.make({ name: "s", ...single })
    const retry = yield* Retry.make({ name: "s", initialDelay: 10, jitter: "none" })
    yield* start(after(5, pool.execute(Effect.sleep(100))))
    const { call, startedAt } = script(Effect.fail("down"), Effect.void)
    expect(yield* outcomes(Policy.compose(limiter, retry, pool).execute(call), 1)).toEqual({ ok: 1 })
    expect(startedAt).toEqual([0, 105])
  })
})

describe("a pause that begins while calls are queued", () => {
  const setUp = (maxWait) =>
    Policy.make({
      name: "s",
      rateLimiter: { capacity: 100, refillRate: 100, maxWait },
      bulkhead: single,
      timeout: 500,
      retryAfter: (outcome) => (outcome === "slow down" ? 2000 : undefined)
    })
  const dependency = () => script(after(100, Effect.fail("slow down")), Effect.void)

  test("holds them, and takes none of their timeout", function* () {
    const { call, startedAt } = dependency()
    expect(yield* outcomes((yield* setUp(5000)).execute(call), 3)).toEqual({ "slow down": 1, ok: 2 })
    expect(startedAt).toEqual([0, 2100, 2100])
  })

  test("rejects those that may not wait so long", function* () {
    expect(yield* outcomes((yield* setUp(0)).execute(dependency().call), 3)).toEqual({ "slow down": 1, RateLimited: 2 })
  })

  test("rejects those whose deadline it would outlast", function* () {
    const call = Deadline.within((yield* setUp(5000)).execute(dependency().call), 1000)
    expect(yield* outcomes(call, 3)).toEqual({ "slow down": 1, RateLimited: 2 })
  })
})

describe("a breaker that opens while calls wait", () => {
  const circuitBreaker = { failureThreshold: 3, recoveryTimeout: "1 day" }
  const makeBreaker = (options) => CircuitBreaker.make({ name: "s", ...circuitBreaker, ...options })
  const failing = () => script(after(100, Effect.fail("down")))

  it.effect.each([
    ["a bulkhead", { bulkhead: single }],
    ["an adaptive limit", { adaptive: { initialLimit: 1, minLimit: 1, maxLimit: 1, maxQueue: 100, maxWait: "1h" } }],
    ["a rate limiter", { rateLimiter: { capacity: 1, refillRate: 5, maxWait: "1 minute" } }]
  ])("rejects those in %s", ([, queue]) =>
    Effect.gen(function* () {
      const stack = yield* Policy.make({ name: "s", circuitBreaker, ...queue })
      expect(yield* outcomes(stack.execute(failing().call), 50)).toEqual({ down: 3, CircuitOpen: 47 })
      expect(yield* stack.circuitBreaker.stats).toMatchObject({ failures: 3, rejected: 47, opened: 1 })
    })
  )

  test("rejects those in a policy or a service that it wraps directly", function* () {
    class Pool extends Policy.Service<Pool>()("pool", { bulkhead: single }) {}
    for (const { execute } of [yield* Bulkhead.make({ name: "s", ...single }), Pool]) {
      const call = failing().call.pipe(execute, (yield* makeBreaker()).execute)
      expect(yield* Effect.provide(outcomes(call, 10), Pool.layer)).toEqual({ down: 3, CircuitOpen: 7 })
    }
  })

  test("never stops work that has begun, and only then meets a queue", function* () {
    const pool = yield* Bulkhead.make({ name: "s", ...single })
    const call = (yield* makeBreaker()).execute(Effect.andThen(Effect.sleep(1), pool.execute(failing().call)))
    expect(yield* outcomes(call, 10)).toEqual({ down: 10 })
  })

  it.effect.each([
    ["retry", Retry.make({ name: "s", initialDelay: 100, jitter: "none" })],
    ["hedge", Hedge.make({ name: "s", delay: 50 })]
  ])("stops a %s inside it, whose caller gets the real error", ([, make]) =>
    Effect.gen(function* () {
      const breaker = yield* makeBreaker()
      const { call, startedAt } = failing()
      yield* start(after(10, breaker.forceOpen))
      expect(yield* outcomes(Policy.compose(breaker, yield* make).execute(call), 1)).toEqual({ down: 1 })
      expect(startedAt).toEqual([0])
    })
  )

  test("makes a probe of a call that leaves the queue when it is half open, and counts its outcome", function* () {
    const breaker = { failureThreshold: 1, recoveryTimeout: 1000, maxProbes: 1, successThreshold: 1 }
    const stack = yield* Policy.make({ name: "s", circuitBreaker: breaker, bulkhead: single })
    const { call, startedAt } = script(after(100, Effect.fail("down")), Effect.sleep(100))
    yield* start(Effect.exit(stack.execute(call)))
    yield* start(Effect.scoped(Effect.andThen(stack.bulkhead.acquire, Effect.sleep(2000))))
    yield* start(after(1500, stack.bulkhead.reconfigure({ maxConcurrent: 4 })))
    expect(yield* outcomes(stack.execute(call), 3)).toEqual({ ok: 1, CircuitOpen: 2 })
    expect([startedAt, yield* stack.circuitBreaker.state]).toEqual([[0, 1500], "closed"])
  })

  test("gives no probe slot to timed-out work that is still queued", function* () {
    const breaker = yield* makeBreaker({
      failureThreshold: 1,
      recoveryTimeout: 100,
      maxProbes: 1,
      probeTimeout: "1 day"
    })
    const timeout = yield* Timeout.make({ name: "s", duration: 10, runOn: true })
    const pool = yield* Bulkhead.make({ name: "s", ...single })
    const { call, startedAt } = script(Effect.void)
    yield* start(pool.execute(Effect.sleep(500)))
    const timedOut = yield* start(Effect.flip(Policy.compose(breaker, timeout, pool).execute(call)))
    yield* Effect.exit(breaker.execute(Effect.fail("down")))
    yield* advance(500)
    expect([(yield* Fiber.join(timedOut))._tag, startedAt]).toEqual(["TimedOut", []])
    expect(yield* breaker.execute(Effect.succeed("probe"))).toBe("probe")
  })
})

it.effect("a caller that is interrupted at any step of a second wait leaves no permit or waiter behind", () =>
  sweepInterruptions(
    Effect.gen(function* () {
      const rateLimiter = { capacity: 2, window: 20, maxWait: 1000 }
      const stack = yield* Policy.make({ name: "s", circuitBreaker: {}, rateLimiter, bulkhead: single })
      const first = stack.execute(after(10, stack.rateLimiter.pause(20)))
      const check = Effect.fnUntraced(function* (where) {
        expect(yield* stack.stats, where).toMatchObject({
          rateLimiter: { queued: 0 },
          bulkhead: { active: 0, queued: 0 }
        })
      })
      return { call: Effect.all([first, stack.execute(Effect.void)], { concurrency: 2 }), check }
    })
  )
)

it.effect("a caller that is interrupted at any step of becoming a probe after its wait leaves the slot free", () =>
  sweepInterruptions(
    Effect.gen(function* () {
      const circuitBreaker = { failureThreshold: 1, recoveryTimeout: 0, maxProbes: 1, probeTimeout: "1 day" }
      const stack = yield* Policy.make({ name: "s", circuitBreaker, bulkhead: single })
      const trip = Effect.exit(stack.circuitBreaker.execute(Effect.fail("down")))
      const first = stack.bulkhead.execute(after(10, trip))
      const check = Effect.fnUntraced(function* (where) {
        expect(yield* Effect.exit(stack.execute(Effect.void)), where).toEqual(Exit.void)
      })
      return { call: Effect.all([first, stack.execute(Effect.sleep(10))], { concurrency: 2 }), check }
    })
  )
)
