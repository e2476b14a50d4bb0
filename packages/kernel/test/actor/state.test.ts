import { Actor, Checkpoint, CheckpointManager } from "@seawall/kernel"
import { Effect, Latch, Option, Ref, Schema } from "effect"
import { describe, expect } from "vitest"
import {
  advance,
  arrayBank,
  arrayState,
  banks,
  begin,
  broken,
  crash,
  errorIn,
  healthOf,
  outcome,
  pendingSleeps,
  quiet,
  schemaBank,
  spawn,
  test
} from "./support.ts"

const pass = (duration) => Effect.andThen(advance(duration), quiet)

/** What an actor that starts now would hold. */
const afterRestart = (bank) => Effect.scoped(Effect.flatMap(spawn(bank), (actor) => actor.call("read")))

describe.each(banks)("with %s", (_, bank) => {
  test("a checkpoint is taken each interval, unless nothing has changed", function* ({ disk }) {
    const actor = yield* spawn({ ...bank, checkpointInterval: "10 seconds" })
    yield* actor.call("move", 5)
    yield* pass("9 seconds")
    expect(disk.saved.length).toBe(0)
    yield* pass("1 second")
    expect(yield* actor.stats).toMatchObject({ checkpoints: 1, unsaved: 0 })
    yield* pass("1 minute")
    expect(disk.saved.length).toBe(1)
  })

  test("a checkpoint that falls due in a handler waits for its end, and goes ahead of the queue", function* () {
    const actor = yield* spawn({ ...bank, recovery: [{ strategy: "restart", restartDelay: 0 }] })
    yield* begin(actor.call("move", 5, Effect.sleep("40 seconds")))
    yield* begin(actor.call("move", 7))
    yield* pass("35 seconds")
    expect((yield* actor.stats).checkpoints).toBe(0)
    yield* pass("5 seconds")
    yield* crash(actor)
    expect(yield* actor.call("read")).toEqual([95, 5])
  })

  test("callDurable replies only after the write, and no handler runs during it", function* ({ disk }) {
    const actor = yield* spawn(bank)
    const written = yield* Latch.make()
    disk.save = written.await
    const calls = [yield* begin(actor.callDurable("move", 5)), yield* begin(actor.call("move", 1))]
    expect(calls.map(outcome)).toEqual(["pending", "pending"])
    yield* Effect.andThen(written.open, quiet)
    expect(calls.map(outcome)).toEqual([
      [95, 5],
      [94, 6]
    ])
    yield* crash(actor)
    yield* pass(100)
    expect(yield* actor.call("read")).toEqual([95, 5])
  })

  test("a write that fails is told to the caller and to Health, and is made good by the next", function* ({ disk }) {
    const actor = yield* spawn(bank)
    disk.save = broken
    const error = yield* Effect.flip(actor.callDurable("move", 5))
    expect(error).toMatchObject({ _tag: "ActorFailed", reason: "notSaved", cause: { _tag: "CheckpointStoreError" } })
    expect([Actor.neverStarted(error), (yield* healthOf()).status]).toEqual([false, "degraded"])
    disk.save = Effect.void
    yield* pass("30 seconds")
    expect((yield* healthOf()).status).toBe("healthy")
    expect(yield* actor.stats).toMatchObject({ checkpoints: 1, checkpointFailures: 1, unsaved: 0, failures: 0 })
  })

  test("shutdown rejects the queue, lets the running handler end, and checkpoints", function* () {
    const actor = yield* spawn(bank)
    const calls = [yield* begin(actor.call("move", 5, Effect.sleep(500))), yield* begin(actor.call("move", 7))]
    const stopping = yield* begin(actor.stop)
    calls.push(yield* begin(actor.call("read")))
    expect(calls.map(outcome)).toEqual(["pending", "ActorUnavailable stopped", "ActorUnavailable stopped"])
    expect((yield* healthOf()).status).toBe("unhealthy")
    yield* pass(500)
    expect([outcome(calls[0]), outcome(stopping), yield* healthOf()]).toEqual([[95, 5], undefined, undefined])
    expect(yield* pendingSleeps).toBe(0)
    expect(yield* afterRestart(bank)).toEqual([95, 5])
  })

  test("a handler that is interrupted at shutdown leaves no torn checkpoint", function* () {
    const actor = yield* spawn({ ...bank, shutdownTimeout: "2 seconds" })
    yield* actor.callDurable("move", 1)
    yield* actor.call("move", 2)
    const call = yield* begin(actor.call("move", 4, Effect.uninterruptible(Effect.never)))
    const stopping = yield* begin(actor.stop)
    yield* pass("2 seconds")
    expect([outcome(call), outcome(stopping)]).toEqual(["ActorFailed stopped", undefined])
    expect(yield* afterRestart(bank)).toEqual(bank === schemaBank ? [97, 3] : [99, 1])
  })

  test("unreadable checkpoints stop the start, and are not replaced", function* ({ disk }) {
    yield* (yield* spawn(bank)).stop
    disk.load = broken
    expect(yield* Effect.flip(spawn(bank))).toMatchObject({ _tag: "ActorRestoreFailed", reason: "storage" })
    disk.load = Effect.void
    expect([disk.saved.length, (yield* (yield* spawn(bank)).stats).status]).toEqual([1, "running"])
  })

  test("a write that hangs ends in an error, and arrays that it may still read are discarded", function* ({ disk }) {
    const actor = yield* spawn({ ...bank, storageTimeout: "5 seconds" })
    disk.save = Effect.never
    const call = yield* begin(actor.callDurable("move", 5))
    yield* pass("5 seconds")
    disk.save = Effect.void
    yield* pass(100)
    expect(outcome(call)).toBe("ActorFailed notSaved")
    expect(yield* actor.call("read")).toEqual(bank === schemaBank ? [95, 5] : [100, 0])
  })
})

describe("typed arrays", () => {
  test("reach the store as they are, with no copy", function* ({ disk }) {
    const array = new Int32Array(1024)
    const actor = yield* spawn({ ...arrayBank, state: Actor.customState({ ...arrayState, initial: () => array }) })
    yield* actor.checkpoint
    expect(disk.saved[0].chunks[0].data.buffer).toBe(array.buffer)
  })

  test("a region that is missing or of another size is named", function* () {
    yield* (yield* spawn(arrayBank)).stop
    const restoring = (restore) =>
      Effect.flip(spawn({ ...arrayBank, state: Actor.customState({ ...arrayState, restore }) }))
    const resized = yield* restoring((_, readInto) => readInto("accounts", new Int32Array(3)))
    const renamed = yield* restoring((_, readInto) => readInto("ledger", new Int32Array(2)))
    expect([resized.reason, renamed.reason]).toEqual(["incompatible", "incompatible"])
    expect(resized.message).toContain('memory region "accounts" has 8 bytes, and restore expects 12')
    expect(renamed.message).toContain('no memory region "ledger"')
  })

  test("a checkpoint function that throws fails the write and not the actor", function* () {
    const checkpoint = () => {
      throw new Error("no")
    }
    const actor = yield* spawn({ ...arrayBank, state: Actor.customState({ ...arrayState, checkpoint }) })
    const call = yield* begin(actor.callDurable("move", 5))
    expect([outcome(call), errorIn(call).cause.message]).toEqual(["ActorFailed notSaved", "no"])
    expect(yield* actor.call("read")).toEqual([95, 5])
  })

  test("what an instance acquires is released when it is replaced, and at shutdown", function* () {
    const seen = []
    const initial = () =>
      Effect.acquireRelease(
        Effect.sync(() => (seen.push("open"), arrayState.initial())),
        () => Effect.sync(() => seen.push("close"))
      )
    const actor = yield* spawn({ ...arrayBank, state: Actor.customState({ ...arrayState, initial }) })
    yield* crash(actor)
    yield* pass(100)
    yield* actor.stop
    expect(seen).toEqual(["open", "close", "open", "close"])
  })
})

describe("a schema's stored form", () => {
  const holder = (options) => ({
    state: Actor.schemaState(options),
    handlers: (ref) => ({ read: () => Ref.get(ref), set: (value) => Ref.set(ref, value) })
  })
  const euros = { schema: Schema.Struct({ euros: Schema.Int }), initial: { euros: 0 } }
  const cents = { schema: Schema.Struct({ cents: Schema.Int }), initial: { cents: 0 } }
  const store = (options, value) =>
    Effect.scoped(Effect.flatMap(spawn(holder(options)), (actor) => actor.call("set", value)))

  test("is JSON in the region actor_state, with its format and version in the metadata", function* () {
    yield* store({ ...euros, version: 3 }, { euros: 12 })
    const manager = yield* CheckpointManager.CheckpointManager
    const { checkpoint } = Option.getOrThrow(yield* manager.loadLatest("bank"))
    expect(Buffer.from(Option.getOrThrow(Checkpoint.getMemory(checkpoint, "actor_state"))).toString()).toBe(
      '{"euros":12}'
    )
    expect(checkpoint.metadata).toMatchObject({ kernelId: "bank", kernelType: "seawall.actor", currentStep: 1n })
    expect(Object.fromEntries(checkpoint.metadata.custom)).toMatchObject({
      "seawall.actor.format": "json-1",
      "seawall.actor.version": "3"
    })
  })

  test("keeps values that JSON has no form for", function* () {
    const schema = Schema.Tuple([
      Schema.BigInt,
      Schema.Number,
      Schema.Date,
      Schema.ReadonlyMap(Schema.String, Schema.Uint8Array)
    ])
    const options = { schema, initial: [0n, 0, new Date(0), new Map()] }
    const value = [2n ** 70n, NaN, new Date(86_400_000), new Map([["\ud800", Uint8Array.of(1, 2)]])]
    yield* store(options, value)
    expect(yield* afterRestart(holder(options))).toEqual(value)
  })

  test("keeps every field of a union's member, although an earlier member fits in part", function* ({ logs }) {
    const open = Schema.Struct({ id: Schema.Int })
    const options = holder({
      schema: Schema.Union([open, Schema.Struct({ ...open.fields, paid: Schema.Int })]),
      initial: { id: 1 }
    })
    const actor = yield* spawn(options)
    yield* actor.callDurable("set", { id: 1, paid: 5 })
    yield* actor.stop
    expect([yield* afterRestart(options), logs]).toEqual([{ id: 1, paid: 5 }, []])
  })

  test("leaves out what the schema does not describe, with a warning that names it", function* ({ logs }) {
    const options = holder({ schema: Schema.Struct({ id: Schema.Int }), initial: { id: 1 } })
    const actor = yield* spawn(options)
    yield* actor.callDurable("set", { id: 2, note: "private" })
    yield* actor.stop
    expect(yield* afterRestart(options)).toEqual({ id: 2 })
    expect(logs).toEqual([expect.stringMatching(/does not describe.*\["note"\]/s)])
    expect(logs[0]).not.toContain("private")
  })

  test("is never written if it could not be read back", function* () {
    const options = holder({
      schema: Schema.fromJsonString(Schema.Struct({ limit: Schema.Number })),
      initial: { limit: 1 }
    })
    const actor = yield* spawn(options)
    yield* actor.callDurable("set", { limit: 2 })
    expect(outcome(yield* begin(actor.callDurable("set", { limit: Infinity })))).toBe("ActorFailed notSaved")
    yield* actor.stop
    expect(yield* afterRestart(options)).toEqual({ limit: 2 })
  })

  test("is migrated from an earlier version", function* () {
    yield* store(euros, { euros: 12 })
    const migrate = (stored, version) => ({ cents: stored.euros * 100 + version })
    expect(yield* afterRestart(holder({ ...cents, version: 2, migrate }))).toEqual({ cents: 1201 })
  })

  const misfits = [
    ["a changed schema", { ...cents, version: 2 }, "Raise the state's version to 3, and give migrate"],
    [
      "a dropped field",
      { schema: Schema.Struct({ cents: Schema.optional(Schema.Int) }), initial: {}, version: 2 },
      "euros"
    ],
    ["no migration", { ...cents, version: 3 }, "Give the state a migrate function"],
    ["older code", euros, "It has version 2 of the state, and this code has version 1. Run the newer code"],
    ["a wrong migration", { ...cents, version: 3, migrate: () => ({ cents: 0.5 }) }, "Its migrate gave no valid state"],
    ["a migration that throws", { ...cents, version: 3, migrate: (stored) => stored.a.b }, "Its migrate gave no valid"]
  ]
  for (const [what, options, message] of misfits) {
    test(`with ${what}, is an error that leaves the checkpoint as it was`, function* ({ disk }) {
      yield* store({ ...euros, version: 2 }, { euros: 12 })
      const error = yield* Effect.flip(spawn(holder(options)))
      expect([error._tag, error.reason, disk.saved.length]).toEqual(["ActorRestoreFailed", "incompatible", 1])
      expect(error.message).toContain(message)
      expect(yield* afterRestart(holder({ ...euros, version: 2 }))).toEqual({ euros: 12 })
    })
  }

  test("is not read from a checkpoint of another kind", function* () {
    yield* (yield* spawn(arrayBank)).stop
    expect((yield* Effect.flip(spawn(schemaBank))).message).toContain("Read it with Actor.customState")
  })

  test("is never written for a state that the schema rejects", function* () {
    const actor = yield* spawn(holder(euros))
    yield* actor.callDurable("set", { euros: 1 })
    expect((yield* Effect.flip(actor.callDurable("set", { euros: 0.5 }))).reason).toBe("notSaved")
    yield* actor.stop
    expect(yield* afterRestart(holder(euros))).toEqual({ euros: 1 })
    const error = yield* Effect.flip(spawn({ ...holder({ ...euros, initial: { euros: 0.5 } }), name: "other" }))
    expect(error.message).toContain("Making its first state failed")
  })
})
