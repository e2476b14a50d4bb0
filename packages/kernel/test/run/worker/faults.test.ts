import { describe, expect, it } from "@effect/vitest"
import { EffectSink, Kernel, Runs, RunStoreError } from "@seawall/kernel"
import { DateTime, Duration, Effect, HashMap, Option, Schema } from "effect"
import { TestClock } from "effect/testing"
import { advance, finish, makeWorld, note, now, reduce, scripted, settle } from "../support.ts"

const test = (name, body) => it.effect(name, () => Effect.flatMap(makeWorld, Effect.fnUntraced(body)))
const work = (input) => ["do", "work", input]
const lost = new RunStoreError({ reason: "unavailable", message: "The connection was lost." })

/** An `append` that fails once, at the first batch that has an event of `type`. With `landed`, it commits it first. */
const failingOnce = (events, type, landed) => {
  let failed = false
  return (batch) =>
    Effect.suspend(() => {
      if (failed || !batch.events.some((event) => event.type === type)) return events.append(batch)
      failed = true
      return landed ? Effect.andThen(events.append(batch), lost) : lost
    })
}

describe("a commit that fails", () => {
  for (const type of ["ActionRequested", "ActionSucceeded"]) {
    test(`with ${type}, but was written after all, lets the run continue`, function* ({ boot, events, calls }) {
      const kernel = yield* boot({ store: { append: failingOnce(events, type, true) } })
      yield* kernel.start("r", [work(1), work(2)])
      expect((yield* finish(kernel.result("r"))).value).toHaveLength(2)
      expect(calls.map(({ input }) => input)).toEqual([1, 2])
    })
  }

  const types = ["ActionRequested", "ActionSucceeded", "Completed"]
  for (const [type, more] of types.flatMap((type) => [0, 2].map((more) => [type, more]))) {
    test(`with ${type}, and is written after ${more + 1} more, runs no action twice`, function* (world) {
      const { boot, events, calls } = world
      let [first, failures] = [undefined, 0]
      const append = (batch) =>
        Effect.suspend(() => {
          if (first === undefined && batch.events.some((event) => event.type === type)) first = batch
          if (first === undefined || failures > more + 1) return events.append(batch)
          return ++failures > more + 1 ? Effect.andThen(events.append(first), lost) : lost
        })
      const kernel = yield* boot({ store: { append, pollMillis: 60_000 } })
      yield* kernel.start("r", [work(1), work(2)])
      expect((yield* finish(kernel.result("r"))).value).toEqual([1, 2].map((value) => ["work.succeeded", value]))
      expect([calls.map(({ input }) => input), failures]).toEqual([[1, 2], more + 2])
      expect((yield* kernel.verify("r")).status._tag).toBe("Completed")
    })
  }

  for (const landed of [true, false]) {
    const how = landed ? "was written after all" : "was not written"

    test(`with an at-most-once outcome that ${how} keeps the outcome`, function* ({ boot, events, calls }) {
      const kernel = yield* boot({
        store: { append: failingOnce(events, "ActionSucceeded", landed), pollMillis: 60_000 }
      })
      yield* kernel.start("r", [["do", "once", 1]])
      expect([(yield* finish(kernel.result("r"))).value, calls.length]).toEqual([[["once.succeeded", 1]], 1])
    })

    test(`with a start that ${how} can be repeated`, function* ({ boot, events, calls }) {
      const kernel = yield* boot({ store: { append: failingOnce(events, "Started", landed) } })
      expect(yield* Effect.flip(kernel.start("r", [work(1)]))).toBe(lost)
      expect(yield* kernel.start("r", [work(1)])).toBe(!landed)
      yield* settle
      expect([(yield* kernel.status("r"))._tag, calls.length]).toEqual(["Completed", 1])
    })

    test(`with a signal that ${how} can be repeated with its key`, function* ({ boot, events }) {
      const kernel = yield* boot({ store: { append: failingOnce(events, "SignalReceived", landed) } })
      yield* Effect.andThen(
        kernel.start("r", [
          ["waitSignal", "go"],
          ["waitSignal", "go", { timeout: 10 }]
        ]),
        settle
      )
      const send = kernel.signal("r", "go", "x", { key: "k" })
      expect([yield* Effect.flip(send), yield* send]).toEqual([lost, !landed])
      expect((yield* finish(kernel.result("r"))).value).toEqual([["go.received", "x"], "timedOut"])
    })
  }

  test("does not make its worker take over the attempt of another", function* ({ boot, events, calls }) {
    const handle = (input) => Effect.delay(Effect.succeed(input), "1 minute")
    const other = yield* boot({ handle, store: { pollMillis: 100 } })
    const unlucky = yield* boot({ handle, store: { append: failingOnce(events, "ActionRequested", false) } })
    yield* unlucky.start("r", [["do", "once", 1]])
    expect([(yield* finish(other.result("r"), "2 minutes")).value, calls.length]).toEqual([[["once.succeeded", 1]], 1])
  })
})

describe("after the clock is set back", () => {
  const setBack = Effect.andThen(settle, TestClock.setTime(0))

  test("a signal still wakes its run at once", function* ({ boot }) {
    const kernel = yield* Effect.andThen(advance("30 minutes"), boot())
    yield* Effect.andThen(kernel.start("r", [["waitSignal", "go"]]), setBack)
    yield* kernel.signal("r", "go", "x")
    expect(yield* finish(kernel.result("r"))).toMatchObject({ value: [["go.received", "x"]], took: 0 })
  })

  test("attempts still keep their distance", function* ({ boot }) {
    const times = []
    const handle = () => Effect.flatMap(now, (time) => (times.push(time), Kernel.transient("down")))
    const kernel = yield* Effect.andThen(advance("30 minutes"), boot({ handle }))
    yield* Effect.andThen(kernel.start("r", [["waitSignal", "go"], work(1)]), setBack)
    yield* kernel.signal("r", "go", "x")
    yield* finish(Effect.andThen(kernel.runUntilBlocked("r"), kernel.result("r")))
    expect(times).toEqual([0, 1000, 3000])
  })
})

describe("a loop of waits that take no time", () => {
  const waits = { sleeps: (next) => next.sleep(0), timeouts: (next) => next.waitSignal("go", { timeout: 0 }) }
  const counting = (step) =>
    scripted({ state: Schema.Int, initial: () => 0, reduce: (count) => count + 1, step, maxIdleSteps: 20 })

  for (const [name, wait] of Object.entries(waits)) {
    test(`fails the run, when they are ${name}`, function* ({ boot }) {
      const kernel = yield* boot({ kernel: counting((count, next) => (count < 50 ? wait(next) : next.complete([]))) })
      yield* kernel.start("r", [])
      expect(yield* kernel.runUntilBlocked("r")).toMatchObject({
        _tag: "Failed",
        message: expect.stringContaining("in a loop")
      })
    })
  }

  test("continues while it finds signals", function* ({ boot }) {
    const step = (count, next) => (count < 50 ? waits.timeouts(next) : next.complete([]))
    const kernel = yield* boot({ kernel: counting(step), worker: false })
    yield* kernel.start("r", [])
    for (let sent = 0; sent < 50; sent++) yield* kernel.signal("r", "go", "x")
    expect((yield* kernel.runUntilBlocked("r"))._tag).toBe("Completed")
  })
})

describe("an old run", () => {
  test("with no migration fails those who wait for it", function* ({ boot }) {
    yield* (yield* boot({ client: true })).start("r", [work(1)])
    const kernel = yield* boot({ kernel: scripted({ version: 2 }) })
    const client = yield* boot({ kernel: scripted({ version: 2 }), client: true })
    expect((yield* finish(kernel.result("r"))).error).toMatchObject({ _tag: "ReplayFailed", reason: "version" })
    expect((yield* finish(client.runUntilBlocked("r"))).error).toMatchObject({ reason: "version" })
  })

  test("that is forked without its migration does not keep the worker busy", function* ({ boot, events, provide }) {
    const old = yield* boot()
    yield* Effect.all([old.start("r", [["sleep", 10]]), settle, old.stop, advance(10)])
    const migrations = { 1: (event) => (event.type === "SleepStarted" ? { ...event, millis: 5000 } : event) }
    let looks = 0
    const due = (...query) => Effect.suspend(() => (++looks < 50 ? events.due(...query) : Effect.succeed([])))
    const kernel = yield* boot({ kernel: scripted({ version: 2, migrations }), store: { due, pollMillis: 1000 } })
    yield* provide(Runs.fork("r", 3, "copy"))
    expect(yield* finish(kernel.result("copy"), "10 seconds")).toMatchObject({ value: ["slept"], took: 4990 })
    expect(looks).toBeLessThan(50)
  })

  test("that is forked takes a signal that its migration renamed", function* ({ boot }) {
    const old = yield* boot()
    yield* Effect.all([old.start("r", [["waitSignal", "other"]]), settle, old.stop])
    const migrations = { 1: (event) => (event.type === "WaitStarted" ? { ...event, signals: ["go"] } : event) }
    const kernel = yield* boot({ kernel: scripted({ version: 2, migrations }) })
    yield* Effect.andThen(kernel.signal("r", "go", "x"), kernel.fork("r", 4, "copy"))
    expect((yield* finish(kernel.result("copy"))).value).toEqual([["go.received", "x"]])
  })
})

test("a cancelled run still names an action whose last attempt may have had its effect", function* ({ boot, provide }) {
  const kernel = yield* boot({ handle: () => Effect.delay(Kernel.transient("No answer."), 10) })
  yield* Effect.all([kernel.start("retried", [work(1)]), kernel.start("once", [["do", "once", 1]]), settle])
  yield* Effect.all([provide(Runs.cancel("retried")), provide(Runs.cancel("once")), advance(10)])
  expect([(yield* kernel.status("retried")).action, (yield* kernel.status("once")).action]).toEqual(["work", "once"])
})

test("a slow sink gets a run's entries in order, from the first", function* ({ boot }) {
  const heard = []
  const hear = ({ seq }) =>
    Effect.delay(
      Effect.sync(() => heard.push(seq)),
      seq === 1 ? 100 : 1
    )
  const kernel = yield* boot({ layers: EffectSink.layer(hear) })
  yield* finish(kernel.start("r", [note("a"), note("b")]))
  yield* advance(100)
  expect(heard).toEqual([1, 2, 3])
})

test("a handler that changes its input does not change what a later attempt gets", function* ({ boot, calls }) {
  const seen = []
  const handle = (input) => (seen.push(input.push("again")), Kernel.transient("down"))
  const kernel = yield* boot({ kernel: scripted({ snapshotEvery: 1 }), handle })
  yield* Effect.andThen(kernel.start("r", [work([])]), finish(kernel.result("r")))
  expect([seen, calls.length]).toEqual([[1, 1, 1], 3])
  expect(yield* kernel.replayFromSnapshot("r")).toEqual(yield* kernel.verify("r"))
})

describe("the guard", () => {
  const replayWith = Effect.fnUntraced(function* (boot, inReduce) {
    let armed = false
    const kernel = yield* boot({ kernel: scripted({ reduce: (...given) => (armed && inReduce(), reduce(...given)) }) })
    yield* Effect.andThen(kernel.start("r", [note("a")]), kernel.result("r"))
    armed = true
    return yield* kernel.replay("r")
  })

  test("leaves a date's constructor equal to Date", function* ({ boot }) {
    const same = []
    yield* replayWith(boot, () => same.push(new Date(0).constructor === Date))
    expect([...same, new Date(0).constructor === Date]).toEqual([true, true])
  })

  const uses = {
    "AbortSignal.timeout()": () => AbortSignal.timeout(1),
    "scheduler.wait()": () => process.getBuiltinModule("node:timers/promises").scheduler.wait(1),
    "crypto.generateKeySync()": () => process.getBuiltinModule("node:crypto").generateKeySync("hmac", { length: 64 })
  }
  for (const [culprit, use] of Object.entries(uses)) {
    test(`names ${culprit}`, function* ({ boot }) {
      expect(yield* Effect.flip(replayWith(boot, use))).toMatchObject({ reason: "nondeterministic", culprit })
    })
  }
})

describe("a snapshot", () => {
  class Item extends Schema.Class("Item")({ price: Schema.BigInt }) {}
  const holding = Effect.fnUntraced(function* ({ boot, snapshots }, schema, value) {
    const state = Schema.Struct({ value: schema })
    const step = (_, next) => next.waitSignal("go")
    const kernel = yield* boot({ kernel: scripted({ state, initial: () => ({ value }), step, snapshotEvery: 1 }) })
    yield* Effect.andThen(kernel.start("r", []), kernel.runUntilBlocked("r"))
    return { saved: Option.isSome(yield* snapshots.latest("r", 10)), ...(yield* kernel.replayFromSnapshot("r")).state }
  })

  const lossy = {
    "a null that could be undefined": [Schema.NullishOr(Schema.Int), null],
    "an undefined that could be null": [Schema.NullishOr(Schema.Int), undefined],
    "a text that could be a big integer": [Schema.Union([Schema.String, Schema.BigInt]), "1"],
    "a big integer that could be a text": [Schema.Union([Schema.String, Schema.BigInt]), 1n]
  }
  for (const [name, [schema, value]] of Object.entries(lossy)) {
    test(`never returns a state that differs from the log, for ${name}`, function* (world) {
      expect((yield* holding(world, schema, value)).value).toBe(value)
    })
  }

  const whole = {
    "a class": [Item, new Item({ price: 1n })],
    "a date": [Schema.Date, new Date(5)],
    "a DateTime": [Schema.DateTimeUtc, DateTime.makeUnsafe(5)],
    "a Duration": [Schema.Duration, Duration.seconds(1)],
    "an Option": [Schema.Option(Schema.Int), Option.some(1)],
    "a Map": [Schema.ReadonlyMap(Schema.String, Schema.Int), new Map([["a", 1]])],
    "a HashMap": [Schema.HashMap(Schema.String, Schema.Int), HashMap.make(["a", 1], ["b", 2])],
    bytes: [Schema.Uint8Array, Buffer.from("abc")],
    "a key that is undefined": [Schema.Struct({ a: Schema.optional(Schema.Int) }), { a: undefined }],
    "any JSON": [Schema.Json, { a: [1, { b: null }] }],
    "a number that is none": [Schema.Number, Number.NaN],
    "a negative zero": [Schema.Number, -0]
  }
  for (const [name, [schema, value]] of Object.entries(whole)) {
    test(`is taken of ${name}`, function* (world) {
      expect((yield* holding(world, schema, value)).saved).toBe(true)
    })
  }
})

test("a union keeps the fields that its first member lacks", function* ({ boot, calls }) {
  const payment = Schema.Union([
    Schema.Struct({ cents: Schema.Int }),
    Schema.Struct({ cents: Schema.Int, to: Schema.String })
  ])
  const kernel = yield* boot({ kernel: scripted({ actions: { work: { input: payment, success: payment } } }) })
  yield* kernel.start("r", [work({ cents: 1, to: "Ada" }), work({ cents: 2, other: true })])
  expect((yield* kernel.result("r")).map(([, value]) => value)).toEqual([{ cents: 1, to: "Ada" }, { cents: 2 }])
  expect(calls[0].input).toEqual({ cents: 1, to: "Ada" })
})
