import { describe, expect, it } from "@effect/vitest"
import { Policy, Presets } from "@seawall/core"
import { Effect, Random } from "effect"
import { TestClock } from "effect/testing"
import { after, finish, now, script, start } from "./support/index.ts"

const CAPACITY = 300
const LOAD = 280
const OUTAGE = { from: 5000, until: 15_000 }

/**
 * A server that stalls for ten seconds, and then works through every request in order, even those whose callers have
 * given up. It gives the share of calls that succeeded, by the second after the outage in which they were made.
 */
const storm = Effect.fnUntraced(
  function* (settings, clients, seconds) {
    let busyUntil = 0
    const request = Effect.flatMap(now, (time) => {
      const turn = Math.max(time, busyUntil)
      busyUntil = (turn >= OUTAGE.from && turn < OUTAGE.until ? OUTAGE.until : turn) + 1000 / CAPACITY
      return Effect.sleep(Math.ceil((busyUntil - time) / 50) * 50)
    })
    const stacks = yield* Effect.forEach(Array.from({ length: clients }), () =>
      Policy.make({ ...settings, name: "api" })
    )
    const successes = Array.from({ length: OUTAGE.until / 1000 + seconds }, () => 0)
    for (let second = 0; second < successes.length; second++) {
      const count = Effect.sync(() => successes[second]++)
      for (let tick = 0; tick < 20; tick++) {
        for (let call = 0; call < LOAD / 20; call++) {
          const stack = stacks[yield* Random.nextIntBetween(0, clients - 1)]
          yield* start(Effect.ignore(Effect.andThen(stack.execute(request), count)))
        }
        yield* TestClock.adjust(50)
      }
    }
    yield* TestClock.adjust("10 seconds")
    expect(successes[0]).toBe(LOAD)
    return successes.slice(OUTAGE.until / 1000).map((count) => count / LOAD)
  },
  Effect.scoped,
  Random.withSeed("storm")
)

describe("a retry storm", () => {
  it.effect("never ends with plain retries", () =>
    Effect.gen(function* () {
      const { retry, timeout } = Presets.production
      expect(Math.max(...(yield* storm({ retry, timeout, budget: false }, 1, 20)))).toBe(0)
    })
  )

  it.effect.each([
    { clients: 1, within: 1 },
    { clients: 10, within: 8 },
    { clients: 100, within: 17 }
  ])("ends within $within s under the production preset, with $clients clients", ({ clients, within }) =>
    Effect.gen(function* () {
      const shares = yield* storm(Presets.production, clients, 40)
      expect(shares.slice(within)).toEqual(Array.from({ length: 40 - within }, () => 1))
    })
  )
})

describe.each([
  ["production", Presets.production],
  ["development", Presets.development]
])("the %s preset", (name, preset) => {
  const make = Policy.make({ ...preset, name })

  it.effect("hides one passing failure", () =>
    Effect.gen(function* () {
      const { call } = script(Effect.fail("reset"), Effect.succeed("paid"))
      expect((yield* finish((yield* make).execute(call))).value).toBe("paid")
    })
  )

  it.effect("serves a burst of 500 quick calls from cold", () =>
    Effect.gen(function* () {
      const call = (yield* make).execute(after("50 millis", Effect.succeed(1)))
      const burst = Effect.all(
        Array.from({ length: 500 }, () => call),
        { concurrency: "unbounded" }
      )
      expect((yield* finish(burst)).value).toHaveLength(500)
    })
  )
})

it.effect("the production preset gives a dependency that hangs three attempts within ten seconds", () =>
  Effect.gen(function* () {
    const stack = yield* Policy.make({ ...Presets.production, name: "api" })
    const { call, startedAt } = script(Effect.never)
    const { error, took } = yield* finish(stack.execute(call))
    expect([error._tag, startedAt.length]).toEqual(["TimedOut", 3])
    expect(took).toBeLessThan(10_000)
  })
)

it.effect("the development preset waits out a breakpoint", () =>
  Effect.gen(function* () {
    const stack = yield* Policy.make({ ...Presets.development, name: "api" })
    const { call, startedAt } = script(after("4 minutes", Effect.succeed("paid")))
    expect((yield* finish(stack.execute(call))).value).toBe("paid")
    expect(startedAt).toHaveLength(1)
  })
)
