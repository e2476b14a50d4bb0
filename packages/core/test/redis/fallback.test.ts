import { expect, it } from "@effect/vitest"
import { Deadline, Policy, RateLimiter } from "@seawall/core"
import { RedisSharing } from "@seawall/core/redis"
import { Effect, Fiber, Layer, Metric } from "effect"
import { Redis } from "effect/persistence"
import { collect, errorOf, now, settle, start, sweepInterruptions } from "../support/index.ts"
import { describeWith, startNode, virtualWorld } from "./support.ts"

const perMinute = { name: "api", capacity: 12, window: "1 minute" }

const admitted = (limiter, calls = 100) =>
  Effect.map(Effect.replicateEffect(limiter.tryAcquire(), calls), (taken) => taken.filter(Boolean).length)

describeWith("redis-server", "a shared rate limit when Redis is unavailable", (program) => {
  const fleet = Effect.fnUntraced(function* (size, settings, options = perMinute) {
    const world = yield* virtualWorld(program)
    const nodes = yield* Effect.replicateEffect(world.node(settings), size)
    const limiters = yield* Effect.forEach(nodes, (node) => node.make(RateLimiter.make(options)))
    yield* world.pass(800)
    const setFault = (fault) => nodes.forEach((node) => (node.fault = fault))
    return { ...world, nodes, limiters, setFault }
  })

  it.effect.each([
    ["an equal share by default", {}, [4, 4, 4]],
    ["the share that is set", { localShare: 0.5 }, [6, 6, 6]],
    ["the whole limit if told to", { localShare: 1 }, [12, 12, 12]],
    ["nothing if told to refuse", { whenUnavailable: "refuse" }, [0, 0, 0]]
  ])("leaves each node %s", ([, settings, expected]) =>
    Effect.gen(function* () {
      const { limiters, setFault, pass } = yield* fleet(3, settings)
      setFault("fail")
      yield* pass(600)
      expect(yield* Effect.forEach(limiters, (limiter) => limiter.available)).toEqual(expected)
      expect(yield* Effect.forEach(limiters, (limiter) => admitted(limiter))).toEqual(expected)
    })
  )

  it.effect("divides a limit only among the nodes that have it", () =>
    Effect.gen(function* () {
      const { limiters, node, setFault, pass } = yield* fleet(2)
      yield* Effect.andThen(node({}), pass(800))
      setFault("fail")
      expect(yield* admitted(limiters[0])).toBe(6)
    })
  )

  it.effect("keeps to its share when Redis comes back and goes again before the others have synced", () =>
    Effect.gen(function* () {
      const { limiters, nodes, setFault, pass, command } = yield* fleet(2)
      const key = "seawall:v1:limiters:api"
      setFault("fail")
      yield* pass(5000)
      // The first node back finds a record of itself, which a sync that had timed out can leave.
      const ids = yield* command("HKEYS", key)
      for (const id of ids) yield* command("HSET", key, id, "0 0 []")
      nodes[0].fault = undefined
      while (!(yield* nodes[0].stats).available) yield* pass(100)
      setFault("fail")
      expect(yield* admitted(limiters[0])).toBe(6)
    })
  )

  it.effect("counts what a node has taken before, so an outage grants no fresh burst", () =>
    Effect.gen(function* () {
      const { limiters, setFault } = yield* fleet(2)
      yield* Effect.andThen(limiters[0].acquire(8), limiters[1].acquire(2))
      setFault("fail")
      expect(yield* Effect.forEach(limiters, (limiter) => admitted(limiter))).toEqual([0, 4])
    })
  )

  it.effect("keeps a bucket of one to the node's share of the rate, and goes on serving its queue", () =>
    Effect.gen(function* () {
      const options = { name: "api", capacity: 1, refillRate: 10, maxWait: "1 minute" }
      const { limiters, setFault, pass, quiet } = yield* fleet(2, {}, options)
      const calls = yield* Effect.replicateEffect(start(limiters[0].execute(now)), 4)
      yield* quiet
      setFault("fail")
      yield* pass(1000)
      expect((yield* Fiber.joinAll(calls)).map((time) => Math.round(time - 800))).toEqual([0, 100, 300, 500])
    })
  )

  it.effect("holds up only the calls that were waiting when it went quiet, and sends it little", () =>
    Effect.gen(function* () {
      const { limiters, nodes, setFault, pass } = yield* fleet(1)
      setFault("hang")
      const caught = yield* Effect.replicateEffect(start(limiters[0].execute(now)), 3)
      yield* pass(300)
      expect((yield* Fiber.joinAll(caught)).map((time) => time - 800)).toEqual([250, 250, 250])
      const before = nodes[0].commands
      // The clock stands still during these, so none can have waited for a timeout.
      for (let second = 0; second < 30; second++) yield* Effect.andThen(admitted(limiters[0]), pass(1000))
      expect(nodes[0].commands - before).toBeLessThan(30)
      expect(yield* nodes[0].stats).toMatchObject({ outages: 1, admittedLocally: 12, rejectedLocally: 2991 })
    })
  )

  const crowd = Effect.fnUntraced(function* () {
    const { nodes, pass } = yield* fleet(1)
    const limiter = yield* nodes[0].make(RateLimiter.makeKeyed(perMinute))
    const call = (key) => start(limiter.forKey(`${key}`).execute(now))
    nodes[0].latency = 200
    const calls = yield* Effect.forEach(
      Array.from({ length: 4000 }, (_, key) => key),
      call
    )
    return { node: nodes[0], pass, call, calls }
  })

  it.effect("treats a Redis that replies in time, but too slowly to keep up, as unavailable", () =>
    Effect.gen(function* () {
      const { node, pass, calls } = yield* crowd()
      yield* pass(1000)
      expect(yield* node.stats).toMatchObject({ outages: 1, reason: "Redis is not keeping up with the calls." })
      expect(Math.max(...(yield* Fiber.joinAll(calls))) - 800).toBe(1000)
    })
  )

  it.effect("requests nothing for calls that were interrupted", () =>
    Effect.gen(function* () {
      const { node, pass, call, calls } = yield* crowd()
      yield* Fiber.interruptAll(calls)
      const next = yield* call("next")
      yield* pass(1000)
      expect((yield* Fiber.join(next)) - 800).toBeLessThanOrEqual(400)
      expect((yield* node.stats).outages).toBe(0)
    })
  )

  it.effect("does not blame Redis for a stall of its own process", () =>
    Effect.gen(function* () {
      const { limiters, nodes, setFault } = yield* fleet(1)
      setFault("hang")
      yield* Effect.andThen(start(limiters[0].acquire()), settle)
      const clock = yield* Effect.clockWith(Effect.succeed)
      const read = clock.monotonicTimeNanosUnsafe
      // The process wakes from its first short sleep to find that a minute has gone by.
      clock.monotonicTimeNanosUnsafe = () => read() + 60_000_000_000n
      yield* Effect.andThen(clock.adjust(70), settle)
      expect(yield* nodes[0].stats).toMatchObject({ available: true, outages: 0 })
    })
  )

  it.effect("lets a caller's deadline or cancellation end the wait for a reply, which is no failure", () =>
    Effect.gen(function* () {
      const { nodes, setFault, pass } = yield* fleet(1)
      const { name, ...rateLimiter } = perMinute
      const circuitBreaker = { failureThreshold: 1 }
      const stack = yield* nodes[0].make(Policy.make({ name, deadline: 50, circuitBreaker, rateLimiter }))
      setFault("hang")
      const late = yield* start(stack.execute(Effect.die("It must not start")))
      const inherited = yield* start(Deadline.within(stack.rateLimiter.acquire(), 20))
      yield* Fiber.interrupt(yield* start(stack.execute(Effect.die("It must not start"))))
      yield* pass(50)
      expect([late, inherited].map((call) => errorOf(call.pollUnsafe())._tag)).toEqual(
        Array(2).fill("DeadlineExceeded")
      )
      yield* pass(300)
      expect(yield* stack.stats).toMatchObject({
        circuitBreaker: { state: "closed", failures: 0 },
        rateLimiter: { available: 12, admitted: 0 }
      })
    })
  )

  it.effect("rejects calls beyond the bound on those that wait for a reply", () =>
    Effect.gen(function* () {
      const { limiters, setFault } = yield* fleet(1)
      setFault("hang")
      const waiting = Array.from({ length: 100_000 }, () => limiters[0].acquire())
      const context = yield* Effect.context()
      const fibers = waiting.map((call) => Effect.runForkWith(context)(call))
      expect((yield* Effect.flip(limiters[0].acquire())).message).toContain("too many calls")
      for (const fiber of fibers.toReversed()) fiber.interruptUnsafe()
      expect((yield* start(limiters[0].acquire())).pollUnsafe()).toBeUndefined()
    })
  )

  it.effect("shows in stats, events, metrics, health and the log, and so does its end", () =>
    Effect.gen(function* () {
      const { limiters, nodes, setFault, pass } = yield* fleet(1, { whenUnavailable: "refuse" })
      const [node] = nodes
      const events = yield* collect(node.events)
      const gauge = Effect.map(
        Metric.snapshot,
        (all) => all.find(({ id }) => id === "seawall_redis_available").state.value
      )
      setFault("hang")
      yield* pass(10_000)
      expect((yield* Effect.flip(limiters[0].acquire())).message).toContain("cannot reach the count")
      expect([yield* gauge, (yield* node.health).status]).toEqual([0, "degraded"])
      expect(yield* node.stats).toMatchObject({ available: false, outages: 1, rejectedLocally: 1 })
      setFault(undefined)
      yield* pass(6000)
      yield* limiters[0].acquire()
      expect([yield* gauge, (yield* node.health).status]).toEqual([1, "healthy"])
      expect(events).toMatchObject([
        { _tag: "SharingLost", reason: "Redis did not answer within 250 ms." },
        { _tag: "SharingResumed" }
      ])
      expect(node.logs).toHaveLength(2)
    })
  )

  it.effect("sends the other nodes a pause that began during the outage", () =>
    Effect.gen(function* () {
      const { limiters, nodes, pass } = yield* fleet(2)
      nodes[0].fault = "fail"
      yield* Effect.andThen(limiters[0].pause("1 minute"), pass(100))
      expect(yield* Effect.forEach(limiters, (limiter) => limiter.tryAcquire())).toEqual([false, true])
      nodes[0].fault = undefined
      yield* pass(3000)
      expect(yield* limiters[1].tryAcquire()).toBe(false)
    })
  )
})

it.effect("a shared limiter leaves no call or timer behind, wherever its caller is interrupted", () =>
  Effect.gen(function* () {
    // A fake Redis that takes 5 ms, and makes every other request wait for 10 ms.
    let requested = 0
    const reply = ({ calls }) => (calls.length === 0 ? "0 0 0 0 1 0" : requested++ % 2 ? "1 0 0 0 0 0" : "0 1 10 0 0 1")
    const run = (requests) =>
      Array.isArray(requests) && requests.length > 0
        ? Effect.delay(
            Effect.sync(() => requests.map(reply)),
            5
          )
        : Effect.succeed([])
    const node = yield* startNode(Layer.succeed(Redis.Redis, { eval: () => run }), { syncInterval: "1 day" })
    const limiter = yield* node.make(RateLimiter.make({ name: "api", capacity: 1, refillRate: 100, maxWait: 100 }))
    const drained = Effect.clockWith((clock) =>
      Effect.andThen(Effect.andThen(clock.adjust(30), settle), clock.adjust(30))
    )
    const check = Effect.fnUntraced(function* (where) {
      yield* drained
      const { roundTrips } = yield* node.stats
      yield* drained
      expect([(yield* limiter.stats).queued, (yield* node.stats).roundTrips], where).toEqual([0, roundTrips])
    })
    yield* Effect.andThen(settle, drained)
    yield* sweepInterruptions(Effect.succeed({ call: limiter.execute(Effect.void), check }))
  })
)

it.effect("RedisSharing names each setting that is wrong", () =>
  Effect.gen(function* () {
    const build = (settings) => Effect.flip(Layer.build(RedisSharing.layer(Layer.empty, settings)))
    const { problems } = yield* build({ quorum: 1, whenUnavailable: "allow", localShare: 2, timeuot: 5 })
    expect(problems.map(({ option }) => option).sort()).toEqual(["localShare", "quorum", "timeuot", "whenUnavailable"])
    expect((yield* build({ whenUnavailable: "refuse", localShare: 1 })).message).toContain("has no effect")
  })
)
