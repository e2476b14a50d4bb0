import { Actor } from "@seawall/kernel"
import { Effect, Ref, Schema } from "effect"
import { expect } from "vitest"
import { spawn, test } from "./support.ts"

const holder = {
  name: "holder",
  state: Actor.schemaState({ schema: Schema.Struct({ raw: Schema.Unknown }), initial: { raw: null } }),
  handlers: (state) => ({ put: (raw) => Ref.set(state, { raw }), read: () => Ref.get(state) })
}

test("a state's Schema.Unknown is stored as JSON would store it", function* () {
  yield* Effect.scoped(Effect.flatMap(spawn(holder), (actor) => actor.callDurable("put", { id: 1, note: undefined })))
  expect(yield* (yield* spawn(holder)).call("read")).toStrictEqual({ raw: { id: 1 } })
})

test("a first state that cannot be made says what was thrown", function* () {
  const state = Actor.customState({
    initial: () => Effect.fail({ code: 7, message: "quota exceeded" }),
    checkpoint: Effect.die,
    restore: Effect.die
  })
  expect((yield* Effect.flip(spawn({ ...holder, state }))).message).toContain("quota exceeded (code 7)")
})
