import { expect, it } from "@effect/vitest"
import { EffectSink, Kernel, Runs } from "@seawall/kernel"
import { Cause, Effect, Redacted, Schema } from "effect"
import { advance, makeWorld, scripted, settle } from "../support.ts"

const test = (name, body) => it.effect(name, () => Effect.flatMap(makeWorld, Effect.fnUntraced(body)))

const Charge = Schema.Struct({ cents: Schema.Int, cards: Schema.Array(Kernel.secret(Schema.String)) })
const charge = { cents: 250, cards: [Redacted.make("4242")] }
const shown = { cents: 250, cards: ["<redacted>"] }

const paying = (overrides = {}) =>
  Kernel.Service()("paying", {
    version: 1,
    snapshotEvery: 1,
    input: Charge,
    state: Schema.Struct({ charge: Charge, paid: Schema.Boolean }),
    actions: { work: { input: Charge, success: Charge } },
    result: Charge,
    initial: (charge) => ({ charge, paid: false }),
    reduce: (_, { value }) => ({ charge: value, paid: true }),
    step: ({ charge, paid }, next) => (paid ? next.complete(charge) : next.do("work", charge)),
    ...overrides
  })

const cardIn = ({ cards }) => Redacted.value(cards[0])

test("a secret reaches the handler and the result whole, and no timeline, status or sink", function* (world) {
  const heard = []
  const layers = EffectSink.layer((entry) => Effect.sync(() => heard.push(entry)))
  const kernel = yield* world.boot({ kernel: paying(), layers })
  yield* kernel.start("r", charge)
  expect(cardIn(yield* kernel.result("r"))).toBe("4242")
  expect(cardIn(world.calls[0].input)).toBe("4242")
  expect(cardIn((yield* kernel.replayFromSnapshot("r")).state.charge)).toBe("4242")
  yield* Effect.all([kernel.verify("r"), settle])

  const views = [yield* kernel.timeline("r"), yield* world.provide(Runs.timeline("r"))]
  for (const { events, status } of views) {
    expect(events.map((event) => event.input ?? event.value ?? event.result)).toEqual([shown, shown, shown, shown])
    expect(status.result).toEqual(shown)
  }
  expect((yield* world.provide(Runs.status("r"))).result).toEqual(shown)
  expect(heard.map((entry) => entry.input ?? entry.state.charge)).toEqual([shown, shown, shown])
})

test("a secret is stored under its mark, and is given only to a timeline that asks", function* (world) {
  yield* (yield* world.boot({ kernel: paying() })).start("r", charge)
  const stored = { cents: 250, cards: [{ $secret: "4242" }] }
  expect(JSON.parse((yield* world.log("r"))[0].data).input).toEqual(stored)
  expect((yield* world.provide(Runs.timeline("r", { reveal: true }))).events[0].input).toEqual(stored)
})

test("verify does not quote a secret when a step diverges, or when it no longer fits", function* (world) {
  const kernel = yield* world.boot({ kernel: paying() })
  yield* Effect.all([kernel.start("r", charge), kernel.result("r")])
  const messageWith = Effect.fnUntraced(function* (overrides) {
    const changed = yield* world.boot({ kernel: paying(overrides), client: true })
    return (yield* Effect.flip(changed.verify("r"))).message
  })
  const diverged = yield* messageWith({ step: ({ charge }, next) => next.do("work", { ...charge, cents: 1 }) })
  const misfit = yield* messageWith({ input: Schema.Struct({ cards: Schema.Array(Kernel.secret(Schema.Int)) }) })
  expect(diverged).toContain('"cards":["<redacted>"]')
  expect(misfit).toContain("does not fit its schema")
  expect(diverged + misfit).not.toContain("4242")
})

const { Redacted: Plain, String: Text, Struct } = Schema
const endless = (item) => Struct({ item, rest: Schema.optional(Schema.suspend(() => endless(item))) })

test("a Redacted that would be stored with no mark is refused, wherever it is", function* ({ boot }) {
  const unmarked = [
    Plain(Text),
    Schema.Option(Schema.RedactedFromValue(Text)),
    Schema.Class("Card")({ number: Schema.NullOr(Schema.Array(Plain(Text))) }),
    Struct({ charge: Charge, pin: Plain(Text) }),
    Schema.fromJsonString(Charge),
    endless(Plain(Text))
  ]
  for (const success of unmarked) {
    const cause = yield* Effect.flip(Effect.sandbox(boot({ kernel: paying({ actions: { work: { success } } }) })))
    expect(Cause.squash(cause).message).toMatch(/actions\.work\.success has a Redacted .* Use Kernel\.secret/)
  }
  const marked = [Schema.Option(Charge), Schema.Class("Card")({ charge: Charge }), endless(Charge)]
  for (const events of [...marked, Kernel.secret(Struct({ pin: Plain(Text) }))]) {
    yield* boot({ kernel: paying({ events }), client: true })
  }
})

test("a transient failure can name the least wait before the next attempt", function* ({ boot, calls }) {
  const kernel = yield* boot({ kernel: scripted(), handle: () => Effect.fail(Kernel.transient("busy", "1 minute")) })
  yield* kernel.start("r", [["do", "work", 1]])
  yield* settle
  yield* advance(59_999)
  expect(calls).toHaveLength(1)
  yield* advance(1)
  expect(calls).toHaveLength(2)
})
