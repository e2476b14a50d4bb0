/** The events of a pool, as the admin port and the log subscribe to them. */
import { describe, expect, it } from "@effect/vitest"
import { Health, Telemetry } from "@seawall/core"
import { Effect, Fiber, Logger, Scheduler, Stream } from "effect"
import { makePools } from "../../src/internal/pool/pools.ts"

// Chaos fails every attempt before it reaches the target.
const failing = { targets: ["http://127.0.0.1:1"], chaos: { enabled: true, errorRate: 1 } }

/** Applies each configuration in turn, makes `requests` fail in one tick, and counts the events by tag. */
const countEvents = Effect.fnUntraced(
  function* (configs, requests) {
    const subscriber = yield* Effect.scoped(
      Effect.gen(function* () {
        const pools = yield* makePools(yield* Health.make)
        const events = pools.events.pipe(Telemetry.only("LimitChanged", "FaultInjected"))
        const fiber = yield* Effect.forkChild(Stream.runCollect(events), { startImmediately: true })
        for (const main of configs) yield* Effect.scoped(Effect.flatten(pools.prepare({ main })))
        yield* Effect.replicateEffect(Effect.exit(pools.get("main").send({})), requests).pipe(
          Effect.provideService(Scheduler.PreventSchedulerYield, true)
        )
        return fiber
      })
    )
    const counts = {}
    for (const { _tag } of yield* Fiber.join(subscriber)) counts[_tag] = (counts[_tag] ?? 0) + 1
    return counts
  },
  Effect.provide(Logger.layer([]))
)

describe("a pool's events", () => {
  const adaptive = { initialLimit: 2, decreaseFactor: 0.5 }

  it.effect("keep one policy's event through a burst of another's", () =>
    Effect.gen(function* () {
      expect(yield* countEvents([{ ...failing, adaptive }], 2000)).toMatchObject({ LimitChanged: 1 })
    })
  )

  it.effect("come once each from policies that reloads have kept, added, or removed and added again", () =>
    Effect.gen(function* () {
      const configs = [failing, { ...failing, adaptive }, failing, { ...failing, adaptive }]
      expect(yield* countEvents(configs, 3)).toEqual({ LimitChanged: 1, FaultInjected: 3 })
    })
  )
})
