import { describe, expect, it, layer } from "@effect/vitest"
import { Deadline, Priority } from "@seawall/core"
import { Executor } from "@seawall/core/workers"
import {
  BigDecimal,
  Cause,
  Chunk,
  Context,
  DateTime,
  Duration,
  Effect,
  Equal,
  Exit,
  HashMap,
  Layer,
  Option,
  Redacted,
  Result,
  Schema
} from "effect"
import { toCloneable } from "../../src/internal/workers/cloneable.ts"
import { defectOf, errorOf } from "../support/index.ts"
import { Declined, Opaque, tasks } from "./fixtures/tasks.ts"
import { makeReady, workerSource } from "./support.ts"

class Cpu extends Context.Service<Cpu, Executor.Executor<typeof tasks>>()("Cpu") {}

const run = (...args) => Cpu.use((executor) => executor.run(...args))
const defect = (...args) => Effect.map(Effect.exit(run(...args)), defectOf)

const stillOnFirstThread = Effect.map(
  Cpu.use((executor) => executor.stats),
  (stats) => expect(stats).toMatchObject({ active: 0, spawned: 1, threads: 1 })
)

const options = { worker: workerSource, env: { GREETING: "hello" }, tasks: { ...tasks, unserved: {} } }

layer(Layer.effect(Cpu, makeReady(options)), {
  timeout: "1 minute"
})("a task", (it) => {
  const test = (name, body) => it.effect(name, () => Effect.andThen(Effect.gen(body), stillOnFirstThread))

  test("runs on another thread and returns its result", function* () {
    expect(yield* run("double", 21)).toBe(42)
    expect(yield* run("threadId")).toBeGreaterThan(0)
  })

  test("fails with an instance of its declared error", function* () {
    const error = yield* Effect.flip(run("charge", 10n ** 30n))
    expect(error).toBeInstanceOf(Declined)
    expect([error.amount, Duration.toMillis(error.retryIn)]).toEqual([10n ** 30n, 3000])
  })

  test("uses a layer that is built once for its thread", function* () {
    expect([yield* run("count"), yield* run("count")]).toEqual([1, 2])
  })

  test("sees the given environment on top of the process's", function* () {
    expect([yield* run("env", "GREETING"), yield* run("env", "PATH")]).toEqual(["hello", process.env.PATH])
  })

  test("inherits the caller's priority and deadline, and the next task does not", function* () {
    const inherited = yield* run("context").pipe(Priority.at("critical"), Deadline.within("10 hours"))
    expect(inherited.priority).toBe("critical")
    expect(Duration.toHours(inherited.remaining)).toBeLessThan(10)
    expect(Duration.toHours(inherited.remaining)).toBeGreaterThan(9)
    const plain = yield* run("context")
    expect([plain.priority, Duration.toMillis(plain.remaining)]).toEqual(["normal", Infinity])
  })

  test("continues the caller's trace, and is named on the caller's span", function* () {
    const [span, traceId] = yield* Effect.withSpan(Effect.all([Effect.currentSpan, run("traceId")]), "outer")
    expect(traceId).toBe(span.traceId)
    expect(span.attributes.get("seawall.executor.task")).toBe("traceId")
  })

  test("is not disturbed by other messages on parentPort", function* () {
    yield* run("chatter")
    expect(yield* run("double", 2)).toBe(4)
  })

  test("that throws causes a defect with the name, code, cause and stack", function* () {
    const thrown = yield* defect("misbehave", "throw")
    expect(thrown).toMatchObject({ name: "RangeError", message: "out of range", code: "E_RANGE" })
    expect(thrown.cause.message).toBe("root")
    expect(thrown.stack).toContain("fixtures/worker.ts")
    expect(yield* defect("misbehave", "dieWithValue")).toEqual({ status: 500 })
  })

  test("keeps both an error and the defect that followed it", function* () {
    const exit = yield* Effect.exit(run("failTwice"))
    expect(errorOf(exit)).toBeInstanceOf(Declined)
    expect(defectOf(exit).message).toBe("and then this")
  })

  test("that interrupts itself interrupts its caller", function* () {
    expect(Cause.hasInterruptsOnly((yield* Effect.exit(run("misbehave", "interrupt"))).cause)).toBe(true)
  })

  test("that breaks its declaration causes a defect that says how", function* () {
    const undeclared = yield* defect("misbehave", "undeclared")
    expect(undeclared.message).toContain('The error of task "misbehave" does not fit its schema')
    expect(undeclared.cause.message).toBe("not in the schema")
    expect((yield* defect("misbehave", "badResult")).message).toMatch(/result of task "misbehave".*integer/s)
    expect((yield* defect("misbehave", "notAnEffect")).message).toContain("must return an Effect")
  })

  test("that is unknown, unserved or given bad input is a defect that says so", function* () {
    expect((yield* defect("duoble", 1)).message).toBe('Executor "cpu" has no task "duoble"; did you mean double?')
    expect((yield* defect("toString")).message).toContain('has no task "toString"')
    expect((yield* defect("unserved")).message).toContain('does not serve task "unserved"')
    expect((yield* defect("double", 1.5)).message).toMatch(/input of task "double" does not fit.*integer/s)
  })

  test("whose values cannot be cloned is a defect, in either direction", function* () {
    expect((yield* defect("anything", () => {})).message).toContain('input of task "anything" could not be passed')
    expect((yield* defect("anything", "a function")).message).toContain('result of task "anything" could not be passed')
    expect((yield* defect("opaque", new Opaque())).message).toContain("such as Schema.Class")
  })

  test("copies a typed array unless it is asked to move it", function* () {
    const values = new Float64Array([1, NaN, -0])
    expect(yield* run("negate", { values, move: false })).toEqual(new Float64Array([-1, NaN, 0]))
    expect([values.length, yield* run("lastLength")]).toEqual([3, 3])
  })

  test("moves a large typed array there and another back", function* () {
    const values = new Float64Array(1_000_000).fill(2)
    const negated = yield* run("negate", { values, move: true }, { transfer: [values, values.buffer] })
    expect([negated.length, negated.at(-1)]).toEqual([1_000_000, -2])
    expect([values.length, yield* run("lastLength")]).toEqual([0, 0])
  })

  test("rejects to send a buffer that has already moved", function* () {
    const bytes = new Uint8Array([1, 2, 3])
    const call = run("sum", bytes, { transfer: [bytes] })
    expect(yield* call).toBe(6)
    expect(defectOf(yield* Effect.exit(call)).message).toContain("already transferred")
  })

  test("does not empty the neighbours of a view, or shared memory", function* () {
    const whole = new Uint8Array([1, 2, 3, 4])
    const views = [whole.subarray(2), Buffer.from([5, 6]), new Uint8Array(new SharedArrayBuffer(2)).fill(4)]
    const sums = yield* Effect.forEach(views, (view) => run("sum", view, { transfer: [view] }))
    expect(sums).toEqual([7, 11, 8])
    expect([whole, ...views].map((view) => view.length)).toEqual([4, 2, 2, 2])
  })
})

it.effect("Executor.transfer does nothing outside a worker", () =>
  Effect.gen(function* () {
    const bytes = new Uint8Array(3)
    yield* Executor.transfer(bytes)
    expect(bytes.length).toBe(3)
  })
)

describe("the form in which values travel", () => {
  const send = (schema, value) => structuredClone(Schema.encodeSync(toCloneable(schema))(value))
  const roundTrip = (schema, value) => Schema.decodeSync(toCloneable(schema))(send(schema, value))

  class Invoice extends Schema.Class<Invoice>("Invoice")({
    total: Schema.BigDecimal,
    due: Schema.optionalKey(Schema.DateTimeUtc),
    note: Schema.optional(Schema.Option(Schema.String))
  }) {}
  const Tree = Schema.Struct({ after: Schema.Duration, children: Schema.Array(Schema.suspend(() => Tree)) })
  const total = BigDecimal.fromStringUnsafe("12345678901234567890.01")
  const leaf = { after: Duration.nanos(5n), children: [] }

  it.each([
    ["odd numbers", Schema.Array(Schema.Number), [NaN, -0, Infinity]],
    ["text with a lone surrogate", Schema.String, "a\ud800\0b"],
    ["null beside undefined", Schema.Array(Schema.NullishOr(Schema.String)), [null, undefined]],
    [
      "a class with its optional keys",
      Invoice,
      new Invoice({ total, due: DateTime.makeUnsafe(5), note: Option.none() })
    ],
    ["a class without them", Invoice, new Invoice({ total })],
    ["a recursive type", Tree, { after: Duration.infinity, children: [{ ...leaf, children: [leaf] }] }],
    ["a transformation inside an Option", Schema.Option(Schema.FiniteFromString), Option.some(4)],
    ["an Option behind a transformation", Schema.OptionFromNullOr(Schema.Duration), Option.some(Duration.millis(4))],
    ["a Result", Schema.Result(Schema.Number, Schema.Duration), Result.fail(Duration.seconds(1))],
    ["an Exit", Schema.Exit(Schema.Duration, Schema.String, Schema.Defect()), Exit.fail("no")],
    ["a HashMap", Schema.HashMap(Schema.String, Schema.Duration), HashMap.make(["a", Duration.seconds(1)])],
    ["a Map", Schema.ReadonlyMap(Schema.BigInt, Schema.Option(Schema.Date)), new Map([[1n, Option.some(new Date(5))]])],
    ["a record", Schema.Record(Schema.String, Schema.Option(Schema.Number)), { a: Option.some(1), b: Option.none() }],
    ["a tuple", Schema.Tuple([Schema.URL, Schema.optionalKey(Schema.Duration)]), [new URL("file:///a")]],
    ["a secret", Schema.Redacted(Schema.String), Redacted.make("hush")],
    [
      "members of a union that would look alike as JSON",
      Schema.Array(Schema.Union([Schema.String, Schema.URL, Schema.Date, Schema.BigInt, Schema.BigDecimal])),
      ["file:///a", new URL("file:///a"), new Date(0), "1", 1n, total]
    ],
    [
      "a Chunk beside an array",
      Schema.Array(Schema.Union([Schema.Array(Schema.Number), Schema.Chunk(Schema.Number)])),
      [[1], Chunk.make(1)]
    ]
  ])("keeps %s", (_name, schema, value) => {
    const arrived = roundTrip(schema, value)
    expect(Schema.is(schema)(arrived)).toBe(true)
    expect(Equal.equals(arrived, value)).toBe(true)
  })

  // cloneable.ts recognizes these types by the ids of Effect's schemas. With another id they would be sent as text.
  it.each([
    ["effect/schema/Uint8Array", Schema.Uint8Array, new Uint8Array([1, 2, 3])],
    ["effect/schema/Date", Schema.Date, new Date(5)]
  ])("does not encode the type that Effect calls %s", (id, schema, value) => {
    expect(schema.ast.annotations.representation.id).toBe(id)
    expect(Schema.encodeSync(toCloneable(schema))(value)).toBe(value)
  })

  it("leaves binary data as it is, however deep it lies", () => {
    const bytes = new Uint8Array([1, 2, 3])
    const schema = Schema.Struct({ file: Schema.Option(Schema.Uint8Array.check(Schema.isMinLength(1))) })
    const encoded = Schema.encodeSync(toCloneable(schema))({ file: Option.some(bytes) })
    expect(Object.values(encoded.file)[0].value).toBe(bytes)
  })

  it("still applies the schema's checks", () => {
    const schema = Schema.Duration.check(Schema.makeFilter(Duration.isFinite, { expected: "a finite duration" }))
    expect(() => send(schema, Duration.infinity)).toThrow("a finite duration")
  })
})
