import { describe, expect, it } from "@effect/vitest"
import { Chaos, Policy } from "@seawall/core"
import { Effect, Exit } from "effect"
import { TestConsole } from "effect/testing"
import { finish, now } from "../support/index.ts"

const failures = (policy) =>
  Effect.map(Effect.replicateEffect(Effect.exit(policy.execute(Effect.void)), 1000), (exits) =>
    exits.flatMap((exit, index) => (Exit.isFailure(exit) ? [index] : []))
  )

const warnings = Effect.map(TestConsole.logLines, (lines) =>
  lines.filter((line) => String(line).includes("Chaos is on"))
)

describe("Chaos", () => {
  it.effect("is off and silent unless enabled, and warns each time it is turned on", () =>
    Effect.gen(function* () {
      const chaos = yield* Chaos.make({ name: "api", errorRate: 1 })
      expect([yield* failures(chaos), yield* warnings]).toEqual([[], []])
      yield* Effect.all([chaos.reconfigure({ enabled: true }), chaos.reconfigure({ seed: 1 })])
      expect(yield* failures(chaos)).toHaveLength(1000)
      expect(yield* warnings).toEqual([expect.stringContaining('"api"')])
    })
  )

  it.effect("fails the same calls for the same seed, at about its rate", () =>
    Effect.gen(function* () {
      const run = (seed) => Effect.flatMap(Chaos.make({ name: "api", enabled: true, errorRate: 0.2, seed }), failures)
      const first = yield* run(7)
      expect(first.length).toBeCloseTo(200, -2)
      expect(yield* run(7)).toEqual(first)
      expect(yield* run(8)).not.toEqual(first)
    })
  )

  it.effect("delays its share of calls, within the range", () =>
    Effect.gen(function* () {
      const chaos = yield* Chaos.make({
        name: "api",
        enabled: true,
        seed: 1,
        latencyRate: 0.5,
        minLatency: 100,
        maxLatency: 200
      })
      const { value } = yield* finish(Effect.replicateEffect(chaos.execute(now), 400, { concurrency: "unbounded" }))
      const delays = value.filter((time) => time > 0)
      expect(delays.length).toBeCloseTo(200, -2)
      expect([Math.floor(Math.min(...delays) / 10), Math.ceil(Math.max(...delays) / 10)]).toEqual([10, 20])
    })
  )

  it.effect("looks like the dependency to the rest of its stack", () =>
    Effect.gen(function* () {
      const stack = yield* Policy.make({
        name: "api",
        circuitBreaker: {},
        timeout: 50,
        chaos: { enabled: true, errorRate: 1 }
      })
      expect((yield* Effect.flip(stack.execute(Effect.void)))._tag).toBe("InjectedFault")
      yield* stack.reconfigure({ chaos: { errorRate: 0, latencyRate: 1, minLatency: 99, maxLatency: 99 } })
      expect((yield* finish(stack.execute(Effect.void))).error._tag).toBe("TimedOut")
      expect((yield* stack.circuitBreaker.stats).failures).toBe(2)
    })
  )
})
