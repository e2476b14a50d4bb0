import type { TimedOut } from "@seawall/core"
import { type EventStore, Kernel, type RunFailed, type SnapshotStore } from "@seawall/kernel"
import { Effect, type Layer, Schema } from "effect"
import { expectTypeOf } from "vitest"

class Declined extends Schema.TaggedError<Declined>()("Declined", {}) {}
type Stores = EventStore.EventStore | SnapshotStore.SnapshotStore

class Pay extends Kernel.Service<Pay>()("pay", {
  version: 1,
  input: Schema.Int,
  state: Schema.Struct({
    cents: Schema.Int,
    phase: Schema.Literals(["new", "paid"]),
    notes: Schema.Array(Schema.String)
  }),
  events: Schema.TaggedStruct("noted", { text: Schema.String }),
  actions: { charge: { input: Schema.Int, success: Schema.Date, error: Declined }, ping: {} },
  signals: { approval: Schema.Boolean, poke: Schema.Void },
  resume: Schema.String,
  result: Schema.Literals(["ok", "no"]),
  initial: (cents) => ({ cents, phase: "new", notes: [] }),
  reduce: (state, event) => {
    if (event._tag === "charge.succeeded") expectTypeOf(event.value).toEqualTypeOf<Date>()
    if (event._tag === "charge.failed" && event.failure._tag === "Permanent")
      expectTypeOf(event.failure.error).toEqualTypeOf<Declined>()
    if (event._tag === "approval.received") expectTypeOf(event.payload).toEqualTypeOf<boolean>()
    if (event._tag === "resumed") expectTypeOf(event.value).toEqualTypeOf<string>()
    // @ts-expect-error an event of an unknown action
    if (event._tag === "chrage.succeeded") return state
    return event._tag === "noted" ? { ...state, phase: "paid", notes: [...state.notes, event.text] } : state
  },
  step: (state, next) => {
    // @ts-expect-error an unknown action
    next.do("chrage", 1)
    // @ts-expect-error a wrong input
    next.do("charge", "1")
    // @ts-expect-error a missing input
    next.do("charge")
    // @ts-expect-error an unknown signal
    next.waitSignal("aproval")
    // @ts-expect-error an unknown event
    next.emit({ _tag: "other" })
    // @ts-expect-error a wrong result
    next.complete("maybe")
    return state.phase === "new" ? next.do("ping") : next.complete("ok")
  }
}) {}

Kernel.Service<Pay>()("wrong", {
  version: 1,
  input: Schema.Void,
  state: Schema.Literals(["a"]),
  // @ts-expect-error a misspelt option, which would lose the guarantee
  actions: { charge: { input: Schema.Int, atMostOne: true } },
  result: Schema.Void,
  // @ts-expect-error a state that does not fit its schema
  initial: () => "b",
  reduce: (state) => state,
  step: (_, next) => next.complete()
})

expectTypeOf<Effect.Success<ReturnType<typeof Pay.result>>>().toEqualTypeOf<"ok" | "no">()
expectTypeOf<RunFailed>().toExtend<Effect.Error<ReturnType<typeof Pay.result>>>()
Pay.signal("r", "approval", true, { key: "k" })
Pay.signal("r", "poke")
// @ts-expect-error an unknown signal
Pay.signal("r", "aproval", true)
// @ts-expect-error a wrong payload
Pay.signal("r", "approval", "yes")
// @ts-expect-error a wrong input
Pay.start("r", "1")
// @ts-expect-error a wrong value
Pay.resume("r", 1)
// @ts-expect-error its layer is missing
Effect.runPromise(Pay.status("r"))

// The layer needs the stores, and what its handlers need.
declare const bank: (cents: number) => Effect.Effect<Date, Declined | TimedOut, "Bank">
declare const pinger: Effect.Effect<void, never, "Pinger">
expectTypeOf(Pay.layer({ charge: (cents) => bank(cents), ping: () => pinger })).toEqualTypeOf<
  Layer.Layer<Pay, never, Stores | "Bank" | "Pinger">
>()
declare const setUp: Effect.Effect<void, "failed", "Config">
const made = Effect.as(setUp, { charge: bank, ping: () => Kernel.transient("down") })
expectTypeOf(Pay.layer(made)).toEqualTypeOf<Layer.Layer<Pay, "failed", Stores | "Bank" | "Config">>()
// @ts-expect-error a missing handler
Pay.layer({ charge: bank })
// @ts-expect-error an undeclared error
Pay.layer({ charge: bank, ping: () => Effect.fail("oops") })
