import { describe, expect, it } from "@effect/vitest"
import { Bulkhead, Coalesce, Policy, ResultCache, Telemetry } from "@seawall/core"
import { Clock, Effect, Stream } from "effect"
import { collect, settle, start } from "../support/index.ts"

const isolated = Effect.provide(Telemetry.layerIsolated)

describe("a stream narrowed to some tags", () => {
  it.effect("emits only those, and leaves other subscribers all of theirs", () =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.make({ name: "db", maxConcurrent: 1 })
      const released = yield* collect(bulkhead.events.pipe(Telemetry.only("PermitReleased")))
      const all = yield* collect(bulkhead.events)
      yield* Effect.andThen(bulkhead.execute(Effect.void), settle)
      expect(released.map((event) => event._tag)).toEqual(["PermitReleased"])
      expect(all.map((event) => event._tag)).toEqual(["PermitAcquired", "PermitReleased"])
    }).pipe(isolated)
  )

  it.effect("keeps a change of state through a flood of rejections that it is too slow for", () =>
    Effect.gen(function* () {
      const stack = yield* Policy.make({ name: "api", circuitBreaker: {} })
      const pull = yield* Stream.toPull(stack.events.pipe(Telemetry.only("CircuitStateChanged")))
      yield* start(pull)
      yield* Effect.all([settle, stack.circuitBreaker.forceClosed, settle, stack.circuitBreaker.forceOpen])
      yield* Effect.replicateEffect(Effect.flip(stack.execute(Effect.void)), 5000)
      expect(yield* pull).toMatchObject([{ _tag: "CircuitStateChanged", to: "forcedOpen" }])
    }).pipe(isolated)
  )

  it.effect("makes no successful call build an event, also through a merge", () =>
    Effect.gen(function* () {
      const clock = yield* Clock.Clock
      let stamps = 0
      const counting = Object.assign(Object.create(clock), { currentTimeMillisUnsafe: () => stamps++ })
      const { stacks, cache, coalesce } = yield* Effect.all({
        stacks: Effect.all([
          Policy.make({ name: "a", bulkhead: { maxConcurrent: 1 }, rateLimiter: { capacity: 99, refillRate: 1 } }),
          Policy.make({ name: "b", adaptive: {}, retry: {}, circuitBreaker: {}, timeout: 100, deadline: 200 })
        ]),
        cache: ResultCache.make({ name: "c", maxSize: 10, ttl: 1000 }),
        coalesce: Coalesce.make({ name: "d" })
      }).pipe(Effect.provideService(Clock.Clock, counting))
      const calls = (key) =>
        Effect.all([
          ...stacks.map((stack) => stack.execute(Effect.void)),
          cache.through(key)(Effect.succeed(1)),
          cache.through(key)(Effect.succeed(1)),
          coalesce.through(key)(Effect.void)
        ])
      const stampsOf = (key) => Effect.suspend(() => ((stamps = 0), Effect.map(calls(key), () => stamps)))

      const merged = Stream.merge(Telemetry.events, stacks[0].events)
      yield* collect(merged.pipe(Telemetry.only("Rejected", "CircuitStateChanged")))
      expect(yield* stampsOf("narrow")).toBe(0)
      expect(yield* Effect.scoped(Effect.andThen(collect(merged), stampsOf("wide")))).toBe(8)
      expect(yield* stampsOf("narrow again")).toBe(0)
    }).pipe(isolated)
  )
})
