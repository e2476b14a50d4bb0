import { describe, expect, it } from "@effect/vitest"
import { CircuitBreaker, Policy, RateLimiter } from "@seawall/core"
import { Effect, Exit } from "effect"
import { after, errorOf, script, start } from "../support/index.ts"
import { fivePerSecond, overTheLimit, stalledUntil, withinTheLimit } from "../support/starts.ts"
import { describeWith, virtualWorld } from "./support.ts"

const bulkhead = { maxConcurrent: 1, maxQueue: 100 }
const quietNode = { timeout: "1000 days", syncInterval: "20 days" }

const tags = (fibers) =>
  fibers.map((fiber) => fiber.pollUnsafe()).map((exit) => (exit && Exit.isSuccess(exit) ? "ok" : errorOf(exit)?._tag))

describeWith("redis-server", "a call that leaves a queue behind a shared policy", (program) => {
  const setUp = Effect.fnUntraced(function* (rateLimiter, count) {
    const world = yield* virtualWorld(program)
    const nodes = yield* Effect.replicateEffect(world.node(quietNode), count)
    const stacks = yield* Effect.forEach(nodes, ({ make }) => make(Policy.make({ name: "api", rateLimiter, bulkhead })))
    /** Calls `gap` apart, on each node in turn. */
    const send = (call, calls, gap = 200) =>
      Effect.forEach(Array(calls).keys(), (index) => start(after(index * gap, stacks[index % count].execute(call))))
    return { ...world, nodes, stacks, send }
  })

  describe.each(Object.keys(fivePerSecond))("by %s", (strategy) => {
    const rate = fivePerSecond[strategy]

    it.effect("keeps to the limit of all nodes after a stall of the dependency", () =>
      Effect.gen(function* () {
        const { send, pass, stacks } = yield* setUp({ ...rate, maxWait: "1 minute" }, 2)
        const { call, startedAt } = stalledUntil(4000)
        const fibers = yield* send(call, 30)
        // The 28 that are left need all of this at the full rate.
        yield* pass(9100)
        expect(tags(fibers)).toEqual(Array(30).fill("ok"))
        expect(overTheLimit(strategy, startedAt)).toBeUndefined()
        expect(yield* stacks[0].rateLimiter.stats).toMatchObject({ admitted: 15, queued: 0 })
      })
    )

    it.effect("is not charged twice", () =>
      Effect.gen(function* () {
        const { send, pass } = yield* setUp(rate, 1)
        const fibers = yield* send(script(Effect.sleep(1600), Effect.sleep(250)).call, 20, 250)
        yield* pass(7000)
        expect(tags(fibers)).toEqual(Array(20).fill("ok"))
      })
    )

    describe.each([undefined, "fail"])("with the fault %s in Redis", (fault) => {
      it.effect.each(withinTheLimit)("is neither rejected nor slowed in $name", ({ arrivals, latencies }) =>
        Effect.gen(function* () {
          const { pass, nodes, stacks } = yield* setUp(rate, 1)
          nodes[0].fault = fault
          const startTimes = Effect.fnUntraced(function* (policy) {
            const { call, startedAt } = script(...latencies.map(Effect.sleep))
            for (const at of arrivals) yield* start(at > 0 ? after(at, policy.execute(call)) : policy.execute(call))
            return startedAt
          })
          const limited = yield* startTimes(stacks[0])
          const unlimited = yield* startTimes(yield* Policy.make({ name: "unlimited", bulkhead }))
          yield* pass(5000)
          expect([limited, limited.length]).toEqual([unlimited, arrivals.length])
        })
      )
    })

    it.effect("keeps to the limit while Redis is unavailable", () =>
      Effect.gen(function* () {
        const { send, pass, nodes } = yield* setUp({ ...rate, maxWait: "1 minute" }, 1)
        nodes[0].fault = "fail"
        const { call, startedAt } = stalledUntil(4000)
        const fibers = yield* send(call, 25)
        yield* pass(10_000)
        expect(tags(fibers)).toEqual(Array(25).fill("ok"))
        expect(overTheLimit(strategy, startedAt)).toBeUndefined()
      })
    )
  })

  it.effect("uses up the limit for the calls of other nodes, which do not queue", () =>
    Effect.gen(function* () {
      const { stacks, pass } = yield* setUp(fivePerSecond.slidingWindow, 2)
      yield* Effect.replicateEffect(start(stacks[0].execute(stalledUntil(2000).call)), 5)
      yield* pass(2100)
      const other = stacks[1]
      const fibers = yield* Effect.forEach([other.execute(Effect.void), other.execute(Effect.void)], (call, index) =>
        start(after(10 + 10 * index, call))
      )
      yield* pass(50)
      expect([tags(fibers), yield* other.rateLimiter.tryAcquire()]).toEqual([["ok", "RateLimited"], false])
    })
  )

  it.effect.each([1015, 1025, 1030])("is not rejected for starts held by arrivals that then queue (%i ms)", (ends) =>
    Effect.gen(function* () {
      const { stacks, nodes, pass } = yield* setUp({ capacity: 2, window: 1000 }, 1)
      nodes[0].latency = 10
      // The first call starts at 10 ms, and ends around the round trip of the last two.
      const { call, startedAt } = script(Effect.sleep(ends - 10), Effect.sleep(600))
      const fibers = yield* Effect.forEach([0, 0, 1020, 1020], (at) => start(after(at, stacks[0].execute(call))))
      yield* pass(4000)
      expect(tags(fibers)).toEqual(Array(4).fill("ok"))
      expect(startedAt.slice(2).every((time, index) => time - startedAt[index] >= 1000)).toBe(true)
    })
  )

  it.effect("heeds a pause that another node began", () =>
    Effect.gen(function* () {
      const { stacks, pass } = yield* setUp({ capacity: 100, refillRate: 100, maxWait: "1 minute" }, 2)
      const { call, startedAt } = script(Effect.sleep(100))
      yield* Effect.replicateEffect(start(stacks[0].execute(call)), 2)
      yield* start(after(50, stacks[1].rateLimiter.pause(500)))
      yield* pass(1000)
      expect(startedAt).toEqual([0, 550])
    })
  )

  it.effect("is rejected by a breaker that opened while it waited for its permits", () =>
    Effect.gen(function* () {
      const { node, pass } = yield* virtualWorld(program)
      const { make } = yield* node(quietNode)
      const breaker = yield* CircuitBreaker.make({ name: "api" })
      const limiter = yield* make(RateLimiter.make({ name: "api", capacity: 1, refillRate: 5, maxWait: "1 minute" }))
      const call = Policy.compose(breaker, limiter).execute(after(10, breaker.forceOpen))
      const fibers = yield* Effect.replicateEffect(start(call), 3)
      yield* pass(500)
      expect(tags(fibers)).toEqual(["ok", "CircuitOpen", "CircuitOpen"])
    })
  )

  it.effect("takes one round trip for each of two limiters if it queues at neither", () =>
    Effect.gen(function* () {
      const shared = yield* (yield* virtualWorld(program)).node(quietNode)
      const make = (name) => shared.make(RateLimiter.make({ name, capacity: 5, refillRate: 5 }))
      yield* Policy.compose(yield* make("tenant"), yield* make("all")).execute(Effect.void)
      expect((yield* shared.stats).roundTrips).toBe(2)
    })
  )
})
