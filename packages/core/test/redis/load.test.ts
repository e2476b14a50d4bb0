import { describe, expect, it } from "@effect/vitest"
import { RateLimiter } from "@seawall/core"
import { Clock, Duration, Effect, Fiber, Random } from "effect"
import { start } from "../support/index.ts"
import { describeWith, virtualWorld } from "./support.ts"

const count = (taken) => taken.filter(Boolean).length

describeWith("redis-server", "a shared rate limit under load", (program) => {
  describe.each([
    ["a token bucket", { refillRate: 100 }],
    ["a sliding window", { window: "1 second" }],
    ["a fixed window", { window: "1 second", strategy: "fixedWindow" }]
  ])("with %s of 100 a second", (_, settings) => {
    it.effect.each([
      ["even", 0.5],
      ["lopsided", 0.95]
    ])("admits as many as one process would, from %s traffic to two nodes", ([label, bias]) =>
      Effect.gen(function* () {
        const { node, pass } = yield* virtualWorld(program)
        const make = RateLimiter.make({ name: "api", capacity: 100, ...settings })
        const nodes = yield* Effect.replicateEffect(node({ syncInterval: "1 day" }), 2)
        const [a, b] = yield* Effect.forEach(nodes, (node) => node.make(make))
        const local = yield* make
        // Calls arrive while replies are in flight.
        for (const node of nodes) node.latency = 30
        const shared = []
        const alone = []
        for (let step = 0; step < 95; step++) {
          for (let calls = yield* Random.nextIntBetween(0, 10); calls > 0; calls--) {
            shared.push(yield* start(((yield* Random.next) < bias ? a : b).tryAcquire()))
            alone.push(yield* local.tryAcquire())
          }
          yield* pass(20)
        }
        yield* pass(50)
        const admitted = count(yield* Fiber.joinAll(shared))
        expect(count(alone)).toBeLessThan(alone.length * 0.75)
        expect(Math.abs(admitted / count(alone) - 1)).toBeLessThan(0.02)
      }).pipe(Random.withSeed(label))
    )
  })

  const burst = (limiter, size) =>
    Effect.forEach(
      Array.from({ length: size }, (_, key) => `${key}`),
      (key) => limiter.tryAcquire(key),
      { concurrency: "unbounded" }
    )
  const daily = RateLimiter.makeKeyed({ name: "users", capacity: 1, window: "1 day" })

  it.effect("keeps sharing through a burst of keys that takes a fast Redis many timeouts to serve", () =>
    Effect.gen(function* () {
      const { node, pass } = yield* virtualWorld(program)
      const [a, b] = yield* Effect.replicateEffect(node({ timeout: 100 }), 2)
      yield* burst(yield* a.make(daily), 9000)
      b.latency = 20
      const again = yield* start(burst(yield* b.make(daily), 9000))
      yield* pass(500)
      expect([count(yield* Fiber.join(again)), (yield* b.stats).outages]).toEqual([0, 0])
    })
  )

  /** The clock of an overloaded process: timers fire only as a turn of its event loop begins, every `turn` ms. */
  const overloadedClock = (turn) =>
    Effect.map(Clock.Clock, (clock) =>
      Object.assign(Object.create(clock), {
        sleep(duration) {
          const now = clock.currentTimeMillisUnsafe()
          return clock.sleep(Duration.millis(Math.ceil((now + Duration.toMillis(duration)) / turn) * turn - now))
        }
      })
    )

  it.effect.each([2, 4])(
    "keeps sharing while every turn of its event loop takes over a quarter of the timeout, and a round trip takes %d turns",
    (turns) =>
      Effect.gen(function* () {
        const { node, pass } = yield* virtualWorld(program)
        const a = yield* Effect.provideService(node({ timeout: 400 }), Clock.Clock, yield* overloadedClock(110))
        const limiter = yield* a.make(daily)
        a.latency = turns * 110
        const taken = yield* start(burst(limiter, 8000))
        // A round trip carries 512 keys.
        yield* pass(20 * a.latency)
        expect(yield* a.stats).toMatchObject({ reason: undefined, outages: 0, admittedLocally: 0 })
        expect(count(yield* Fiber.join(taken))).toBe(8000)
      })
  )
})
