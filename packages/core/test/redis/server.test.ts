import { expect, it } from "@effect/vitest"
import { CircuitBreaker, Policy, RateLimiter } from "@seawall/core"
import { RedisSharing } from "@seawall/core/redis"
import * as NodeRedis from "@effect/platform-node/NodeRedis"
import { Clock, Effect, Layer } from "effect"
import { describeWith, realWorld, startNode, until } from "./support.ts"

const daily = RateLimiter.make({ name: "api", capacity: 4, window: "1 day" })

const available = (node, wanted) => until(node.stats, (stats) => stats.available === wanted)

describeWith("redis-server", "sharing through a real Redis, on its own clock", (program) => {
  /** Shows that two nodes share now: a permit taken on one is gone on the other. */
  const expectSharing = Effect.fnUntraced(function* (a, b) {
    const attempt = Effect.gen(function* () {
      const make = RateLimiter.make({ name: crypto.randomUUID(), capacity: 1, window: "1 day" })
      const [first, second] = [yield* a.make(make), yield* b.make(make)]
      return [yield* first.tryAcquire(), yield* second.tryAcquire()]
    })
    yield* until(attempt, ([first, second]) => first && !second)
  })

  it.live("shares a service's stack when only its layer changes", () =>
    Effect.gen(function* () {
      const { server } = yield* realWorld(program)
      class Api extends Policy.Service()("api", { rateLimiter: { capacity: 1, window: "1 day" } }) {}
      const shared = RedisSharing.layer(NodeRedis.layer({ url: server.url }), { timeout: "30s", connectTimeout: "30s" })
      const run = Effect.isSuccess(Effect.provide(Api.execute(Effect.void), Layer.provide(Api.layer, shared)))
      expect([yield* run, yield* run]).toEqual([true, false])
    })
  )

  it.live("grants nothing more to a node whose clock is a week ahead", () =>
    Effect.gen(function* () {
      const { node } = yield* realWorld(program)
      const clock = yield* Clock.Clock
      const week = 7 * 86_400_000
      const ahead = Object.assign(Object.create(clock), {
        currentTimeMillisUnsafe: () => Date.now() + week,
        monotonicTimeNanosUnsafe: () => clock.monotonicTimeNanosUnsafe() + BigInt(week * 1e6)
      })
      const bucket = RateLimiter.make({ name: "api", capacity: 1, refillRate: 1 / 86_400 })
      yield* (yield* (yield* node()).make(bucket)).acquire()
      const other = yield* Effect.provideService(
        Effect.flatMap(node(), ({ make }) => make(bucket)),
        Clock.Clock,
        ahead
      )
      expect(yield* other.tryAcquire()).toBe(false)
    })
  )

  it.live("keeps local limits when Redis is killed, and shares again when it restarts empty", () =>
    Effect.gen(function* () {
      const { server, node } = yield* realWorld(program)
      const [a, b] = [yield* node({ localShare: 0.5 }), yield* node()]
      const limiter = yield* a.make(daily)
      yield* Effect.promise(server.kill)
      expect(yield* Effect.replicateEffect(limiter.tryAcquire(), 3)).toEqual([true, true, false])
      yield* Effect.promise(server.restart)
      yield* expectSharing(a, b)
      expect(yield* a.stats).toMatchObject({ available: true, outages: 1, reason: undefined })
    })
  )

  it.live("keeps local limits when Redis is frozen, and shares again when it thaws", () =>
    Effect.gen(function* () {
      const { server, node, command } = yield* realWorld(program)
      let connects = 0
      const client = Layer.suspend(() => (connects++, NodeRedis.layer({ url: server.url, disableOfflineQueue: true })))
      const a = yield* startNode(client, { localShare: 0.5, timeout: 500, connectTimeout: 500, syncInterval: 20 })
      const b = yield* node()
      const limiter = yield* a.make(daily)
      // On a slow machine the first attempt can time out, and the freeze would then interrupt nothing.
      yield* available(a, true)
      server.freeze()
      connects = 0
      expect(yield* Effect.replicateEffect(limiter.tryAcquire(), 3)).toEqual([true, true, false])
      expect((yield* a.stats).reason).toContain("did not answer")
      yield* until(Effect.void, () => connects >= 2)
      server.thaw()
      yield* expectSharing(a, b)
      // The two nodes and this command. Every connection that was abandoned has been closed.
      yield* until(command("CLIENT", "LIST"), (list) => String(list).trim().split("\n").length === 3)
    })
  )

  it.live.each(["kill", "freeze"])("starts after a %s of Redis, and shares once it is there", (fault) =>
    Effect.gen(function* () {
      const { server, node } = yield* realWorld(program)
      yield* Effect.promise(async () => server[fault]())
      const [a, b] = yield* Effect.replicateEffect(node({ connectTimeout: 1000 }), 2, { concurrency: 2 })
      const limiter = yield* a.make(daily)
      expect([yield* limiter.available, (yield* a.health).status]).toEqual([4, "degraded"])
      yield* Effect.promise(server.restart)
      yield* expectSharing(a, b)
    })
  )

  it.live("closes while Redis is frozen, without waiting for it to thaw", () =>
    Effect.gen(function* () {
      const { server, node } = yield* realWorld(program)
      const a = yield* node({ timeout: 500, syncInterval: "1 hour" })
      yield* available(a, true)
      server.freeze()
      yield* a.close
      expect((yield* a.stats).available).toBe(false)
    })
  )

  it.live("loads its scripts again when they are flushed, with no outage", () =>
    Effect.gen(function* () {
      const { node, command } = yield* realWorld(program)
      const a = yield* node()
      const limiter = yield* a.make(daily)
      yield* Effect.all([limiter.acquire(3), command("SCRIPT", "FLUSH"), limiter.acquire()])
      expect([yield* limiter.tryAcquire(), (yield* a.stats).outages]).toEqual([false, 0])
    })
  )

  it.live("treats a full Redis as an outage, until it has free memory", () =>
    Effect.gen(function* () {
      const { node, command } = yield* realWorld(program)
      const a = yield* node()
      yield* command("CONFIG", "SET", "maxmemory", 1)
      expect((yield* available(a, false)).reason).toContain("Redis answered with the error OOM.")
      yield* Effect.andThen(command("CONFIG", "SET", "maxmemory", 0), available(a, true))
    })
  )

  it.live("says that a password is wrong or a URL is broken, without showing it", () =>
    Effect.gen(function* () {
      const { server, node } = yield* realWorld(program)
      const wrong = yield* node({}, `redis://:hunter2@127.0.0.1:${server.port}`)
      const broken = yield* node({}, `redis://:hunter2@127.0.0.1:${server.port}x`)
      expect((yield* wrong.stats).reason).toContain("Redis answered with the error WRONGPASS.")
      expect((yield* broken.stats).reason).toContain("ERR_INVALID_URL")
      for (const { stats, health, logs } of [wrong, broken]) {
        yield* until(Effect.succeed(logs), ({ length }) => length > 0)
        expect(JSON.stringify([yield* stats, yield* health, logs])).not.toContain("hunter2")
      }
    })
  )

  it.live("lets every key expire, once what it holds no longer matters", () =>
    Effect.gen(function* () {
      const { node, command } = yield* realWorld(program)
      const a = yield* node()
      const hour = 3_600_000
      const limits = {
        bucket: { refillRate: 2 / 3600 },
        sliding: { window: hour },
        fixed: { window: 1e13, strategy: "fixedWindow" }
      }
      for (const [name, settings] of Object.entries(limits)) {
        yield* (yield* a.make(RateLimiter.make({ name, capacity: 2, ...settings }))).acquire(2)
      }
      yield* (yield* a.make(RateLimiter.make({ name: "paused", capacity: 1, refillRate: 1 }))).pause(hour)
      yield* (yield* a.make(RateLimiter.make({ name: "unused", capacity: 1, refillRate: 1 }))).available
      yield* a.make(CircuitBreaker.make({ name: "breaker" }))
      const keys = yield* until(command("KEYS", "*"), ({ length }) => length === 11)
      for (const key of keys) {
        const expected = key.endsWith("rate:fixed") ? 1e13 - Date.now() : key.includes(":rate:") ? hour : 33_000
        const left = yield* command("PTTL", key)
        expect(left, key).toBeGreaterThan(Math.max(0, expected - 60_000))
        expect(left, key).toBeLessThanOrEqual(expected + 1001)
      }
      yield* a.close
      expect((yield* command("KEYS", "*")).sort()).toEqual(
        ["bucket", "fixed", "paused", "sliding"].map((name) => `seawall:v1:rate:${name}`)
      )
    })
  )
})
