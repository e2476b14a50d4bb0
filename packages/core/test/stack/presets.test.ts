import { describe, expect, it } from "@effect/vitest"
import { Policy, Presets } from "@seawall/core"
import { Effect } from "effect"
import { after, finish, script } from "../support/index.ts"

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
