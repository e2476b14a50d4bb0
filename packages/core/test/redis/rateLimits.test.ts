import { describe, expect, it } from "@effect/vitest"
import { Deadline, KeyedPolicy, Policy, RateLimiter } from "@seawall/core"
import { Duration, Effect, Exit, Fiber, Random } from "effect"
import { errorOf, now, start } from "../support/index.ts"
import { describeWith, virtualWorld } from "./support.ts"

const strategies = {
  tokenBucket: (capacity, window) => ({ capacity, refillRate: (capacity * 1000) / window }),
  fixedWindow: (capacity, window) => ({ strategy: "fixedWindow", capacity, window }),
  slidingWindow: (capacity, window) => ({ capacity, window })
}

const make = (settings) => RateLimiter.make({ name: "api", ...settings })

/** 0 if a call is admitted, and otherwise its retryAfter. */
const outcome = (limiter, permits) =>
  Effect.match(limiter.acquire(permits), {
    onSuccess: () => 0,
    onFailure: (error) => Duration.toMillis(error.retryAfter)
  })

const times = (fibers) => fibers.map((fiber) => fiber.pollUnsafe()?.value)

describeWith("redis-server", "a rate limit shared through Redis", (program) => {
  /** The same limiter on two nodes, which seldom report, so that days can pass with few round trips. */
  const pair = Effect.fnUntraced(function* (settings, other = settings) {
    const world = yield* virtualWorld(program)
    const nodes = yield* Effect.replicateEffect(world.node({ timeout: "1000 days", syncInterval: "20 days" }), 2)
    return { ...world, nodes, a: yield* nodes[0].make(make(settings)), b: yield* nodes[1].make(make(other)) }
  })

  describe.each(Object.keys(strategies))("by %s", (strategy) => {
    const settings = strategies[strategy]

    it.effect("decides each call on either node as one local limiter would, and never overstates retryAfter", () =>
      Effect.gen(function* () {
        const { a, b, pass } = yield* pair(settings(7, 1000))
        const local = yield* make(settings(7, 1000))
        let exact = 0
        for (let round = 0; round < 300; round++) {
          const permits = (yield* Random.nextIntBetween(0, 20)) / 4
          const shared = (yield* Random.nextBoolean) ? a : b
          const expected = yield* outcome(local, permits)
          const wait = yield* outcome(shared, permits)
          expect(wait === 0, `call ${round}`).toBe(expected === 0)
          // A node that has just been rejected decides from memory, with the least possible wait.
          expect(wait, `call ${round}`).toBeLessThan(expected + 0.01)
          if (expected > 0 && Math.abs(wait - expected) < 0.01) exact++
          expect(yield* shared.available).toBe(yield* local.available)
          yield* pass(yield* Random.nextIntBetween(0, 400), 400)
        }
        expect(exact).toBeGreaterThan(50)
      }).pipe(Random.withSeed(strategy))
    )

    it.effect("admits exactly its capacity from a burst on both nodes, in a few round trips", () =>
      Effect.gen(function* () {
        const { a, b, nodes } = yield* pair(settings(500, 60_000))
        const burst = Array.from({ length: 4000 }, (_, index) => (index % 2 ? a : b).tryAcquire())
        expect((yield* Effect.all(burst, { concurrency: "unbounded" })).filter(Boolean)).toHaveLength(500)
        for (const node of nodes) expect((yield* node.stats).roundTrips).toBeLessThan(10)
      })
    )

    it.effect("serves both nodes' waiting calls in order and in turns, at its rate and no faster", () =>
      Effect.gen(function* () {
        const { a, b, pass } = yield* pair({ ...settings(10, 1000), maxWait: "1 minute" })
        yield* a.acquire(10)
        const queues = yield* Effect.forEach([a, b], (limiter) =>
          Effect.replicateEffect(start(limiter.execute(now)), 30)
        )
        yield* pass(6000)
        const [first, second] = queues.map(times)
        for (const own of [first, second]) {
          expect(own).toEqual(own.toSorted((x, y) => x - y))
          expect(own.filter((time) => time <= 3000).length).toBeGreaterThanOrEqual(10)
        }
        const all = [...first, ...second].toSorted((x, y) => x - y)
        expect(all.at(-1)).toBeCloseTo(6000, 0)
        expect(Math.min(...all.slice(10).map((time, index) => time - all[index]))).toBeGreaterThan(999)
      })
    )

    it.effect("of one call in 40 days rejects the second on another node, and allows it 40 days later", () =>
      Effect.gen(function* () {
        const month = Duration.toMillis("40 days")
        const { a, b, pass } = yield* pair(settings(1, month))
        yield* a.acquire()
        expect(yield* outcome(b)).toBeCloseTo(month, 1)
        yield* pass(month)
        expect(yield* outcome(b)).toBe(0)
      })
    )

    it.effect("grants no fresh burst when it is reconfigured, even to another strategy", () =>
      Effect.gen(function* () {
        const { a, b } = yield* pair(settings(5, 1000))
        yield* b.acquire(5)
        for (const other of Object.values(strategies)) {
          yield* a.reconfigure({ strategy: undefined, window: undefined, refillRate: undefined, ...other(5, 2000) })
          expect([yield* a.available, yield* a.tryAcquire()]).toEqual([0, false])
        }
      })
    )

    it.effect("holds, and keeps serving, while another node has another strategy", () =>
      Effect.gen(function* () {
        const other = strategy === "tokenBucket" ? strategies.slidingWindow : strategies.tokenBucket
        const { a, b, pass } = yield* pair(settings(10, 1000), other(10, 1000))
        let admitted = 0
        for (let step = 0; step < 50; step++) {
          for (const limiter of [a, b, a, b]) admitted += Number(yield* limiter.tryAcquire())
          yield* pass(100)
        }
        expect(admitted).toBeGreaterThanOrEqual(49)
        expect(admitted).toBeLessThanOrEqual(60)
      })
    )
  })

  const bucket = { capacity: 10, refillRate: 10, maxWait: "1 minute" }

  it.effect("lets no light call on one node starve a heavy one on another", () =>
    Effect.gen(function* () {
      const { a, b, pass, quiet } = yield* pair(bucket)
      yield* b.acquire(10)
      const heavy = yield* start(a.executeWith(now, { weight: 10 }))
      yield* quiet
      const light = yield* Effect.replicateEffect(start(b.execute(now)), 2)
      yield* pass(1200)
      expect(times([heavy, ...light]).map(Math.round)).toEqual([1000, 1100, 1200])
    })
  )

  it.effect("takes nothing for a call that is cancelled while it waits, and leaves the queue at once", () =>
    Effect.gen(function* () {
      const { a, b, pass, quiet } = yield* pair(bucket)
      const waiting = yield* Effect.andThen(a.acquire(10), start(a.acquire(10)))
      yield* pass(500)
      expect([yield* b.available, (yield* a.stats).queued]).toEqual([0, 1])
      yield* Effect.andThen(Fiber.interrupt(waiting), quiet)
      expect([yield* b.available, (yield* a.stats).queued]).toEqual([5, 0])
    })
  )

  it.effect("stops reserving permits for a node that has died in the node queue", () =>
    Effect.gen(function* () {
      const { a, b, nodes, pass, quiet } = yield* pair(bucket)
      yield* Effect.all([a.acquire(10), start(a.acquire(10)), quiet])
      nodes[0].fault = "hang"
      yield* pass(1400)
      expect(yield* b.available).toBe(0)
      yield* pass(100)
      expect(yield* b.available).toBe(10)
    })
  )

  it.effect(
    "rejects, with no wait, a call whose permits would come after maxWait or the deadline, or a full queue",
    () =>
      Effect.gen(function* () {
        const { a, b, quiet } = yield* pair({ capacity: 1, refillRate: 10, maxWait: 300 })
        yield* b.acquire()
        expect((yield* Effect.flip(Deadline.within(a.acquire(), 100)))._tag).toBe("RateLimited")
        const calls = yield* Effect.replicateEffect(start(outcome(a)), 4)
        yield* quiet
        expect(times(calls)).toEqual([undefined, undefined, undefined, 400])
        yield* Effect.andThen(a.reconfigure({ maxWait: "1 hour", maxQueue: 3 }), quiet)
        expect(yield* outcome(a)).toBe(400)
        expect(yield* a.stats).toMatchObject({ queued: 3, rejected: 3, admitted: 0 })
      })
  )

  it.effect("rejects a call that is heavier than its capacity, also one that was waiting when it shrank", () =>
    Effect.gen(function* () {
      const { a, quiet } = yield* pair(bucket)
      expect((yield* Effect.flip(a.acquire(11))).message).toContain("can never admit")
      const [, waiting] = yield* Effect.all([a.acquire(10), start(a.acquire(10)), quiet])
      yield* a.reconfigure({ capacity: 2 })
      expect(errorOf(yield* Fiber.await(waiting)).message).toContain("can never admit")
    })
  )

  it.effect("rejects a flood from memory, without a round trip for each call", () =>
    Effect.gen(function* () {
      const { a, nodes } = yield* pair({ capacity: 1, refillRate: 1 })
      yield* Effect.replicateEffect(outcome(a), 1000)
      expect([(yield* a.stats).rejected, (yield* nodes[0].stats).roundTrips]).toEqual([999, 2])
    })
  )

  it.effect("pauses every node when one receives a retry hint", () =>
    Effect.gen(function* () {
      const { a, b, pass, quiet } = yield* pair({
        capacity: 10,
        refillRate: 10,
        retryAfter: (outcome) => outcome?.wait
      })
      yield* Effect.andThen(a.execute(Effect.succeed({ wait: "3 seconds" })), quiet)
      yield* Effect.andThen(b.pause("1 second"), quiet)
      expect([yield* outcome(b), (yield* b.stats).paused]).toEqual([3000, true])
      yield* pass(3000)
      expect([yield* outcome(a), yield* outcome(b)]).toEqual([0, 0])
    })
  )

  it.effect("rejects its waiters when its node closes", () =>
    Effect.gen(function* () {
      const { a, nodes, quiet } = yield* pair(bucket)
      const [, waiting] = yield* Effect.all([a.acquire(10), start(a.acquire(10)), quiet])
      yield* nodes[0].close
      expect(errorOf(yield* Fiber.await(waiting)).message).toContain("is closed")
    })
  )

  it.effect("shares each key by itself, between keyed limiters and keyed stacks alike", () =>
    Effect.gen(function* () {
      const { nodes } = yield* pair(bucket)
      const rateLimiter = { capacity: 1, window: "1 minute" }
      const light = yield* nodes[0].make(RateLimiter.makeKeyed({ name: "users", ...rateLimiter }))
      const stacks = yield* nodes[1].make(KeyedPolicy.make({ name: "users", maxKeys: 1, rateLimiter }))
      const passes = (policy, key) => Effect.isSuccess(policy.forKey(key).execute(Effect.void))
      const keys = Array.from({ length: 300 }, (_, index) => `user "${index}" é\n`)
      const first = yield* Effect.forEach(keys, (key) => passes(light, key), { concurrency: "unbounded" })
      expect(first).not.toContain(false)
      expect((yield* nodes[0].stats).roundTrips).toBeLessThan(10)
      // The second "new" comes after its stack was evicted, which restores no permits.
      const second = yield* Effect.forEach([keys[0], "new", keys[299], "new"], (key) => passes(stacks, key))
      expect(second).toEqual([false, true, false, false])
      expect(yield* Effect.forEach(["new", "unseen"], light.available)).toEqual([0, 1])
    })
  )

  it.effect("puts a call ahead of sending Redis the new settings of a great many keys", () =>
    Effect.gen(function* () {
      const { nodes, quiet, command } = yield* pair(bucket)
      const limiter = yield* nodes[0].make(RateLimiter.makeKeyed({ name: "users", capacity: 1, window: 1000 }))
      const keys = Array.from({ length: 2000 }, (_, index) => `${index}`)
      yield* Effect.forEach(keys, (key) => limiter.acquire(key), { concurrency: "unbounded" })
      const before = (yield* nodes[0].stats).roundTrips
      yield* Effect.andThen(limiter.reconfigure({ window: 5000 }), limiter.acquire("new"))
      expect((yield* nodes[0].stats).roundTrips - before).toBeLessThanOrEqual(3)
      yield* quiet
      expect(yield* command("HGET", "seawall:v1:rate:users:1999", "slidingWindow")).toMatch(/^1 5000 1 /)
    })
  )

  it.effect("keeps apart other names, other prefixes, and the limiters that are not chosen", () =>
    Effect.gen(function* () {
      const { node } = yield* virtualWorld(program)
      const rateLimiter = { capacity: 1, window: "1 minute" }
      const passes = Effect.fnUntraced(function* (settings, name) {
        const stack = yield* (yield* node(settings)).make(Policy.make({ name, rateLimiter }))
        return Exit.isSuccess(yield* Effect.exit(stack.execute(Effect.void)))
      })
      const keyed = yield* (yield* node({})).make(RateLimiter.makeKeyed({ name: "a", ...rateLimiter }))
      yield* Effect.forEach(["b", ""], (key) => keyed.acquire(key))
      expect([
        yield* passes({}, "a"),
        yield* passes({}, "a:b"),
        yield* passes({ prefix: "staging" }, "a"),
        yield* passes({ rateLimiters: false }, "a"),
        yield* passes({ rateLimiters: ["other"] }, "a"),
        yield* passes({ rateLimiters: ["a"] }, "a")
      ]).toEqual([true, true, true, true, true, false])
    })
  )
})
