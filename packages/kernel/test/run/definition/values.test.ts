import { describe, expect, it } from "@effect/vitest"
import { Authorizer, Kernel } from "@seawall/kernel"
import { Data, Effect, Layer, Logger, Option, Redacted, Schema } from "effect"
import { makeWorld, scripted } from "../support.ts"

// It formats each line, as a real logger does, and prints none.
const quiet = Logger.layer([Logger.map(Logger.formatLogFmt, () => undefined)])
const test = (name, body) =>
  it.effect(name, () => Effect.provide(Effect.flatMap(makeWorld, Effect.fnUntraced(body)), quiet))

const endOf = Effect.fnUntraced(function* (kernel) {
  yield* kernel.start("r", [["do", "work", 1]])
  return yield* kernel.runUntilBlocked("r")
})

const circular = () => {
  const value = { id: 1, next: {} }
  return Object.assign(value, { next: { back: value } })
}

const refuse = () => {
  throw new Error("not readable")
}

class Declined extends Data.TaggedError("Declined") {}

describe("a run ends with a useful reason when its code throws", () => {
  const thrown = {
    "an object with a message": [() => ({ code: 7, message: "quota exceeded" }), "quota exceeded (code 7)"],
    "an object with none": [() => ({ error: { type: "card", left: 0 } }), '{ error: { type: "card", left: 0 } }'],
    "an object with no prototype": [() => Object.assign(Object.create(null), { code: 7 }), "{ code: 7 }"],
    "a tagged error with no message": [() => new Declined({ why: "stolen" }), 'Declined { why: "stolen" }'],
    "an error with a cause": [
      () => new TypeError("fetch failed", { cause: new AggregateError([new Error("connect ECONNREFUSED")]) }),
      "fetch failed: AggregateError: connect ECONNREFUSED"
    ],
    "an error whose message is an object": [() => Object.assign(new Error(), { message: { a: 1 } }), "{ a: 1 }"],
    "a response": [() => new Response("", { status: 402 }), "Response { status: 402 }"],
    "an object with credentials": [
      () => ({ status: 401, headers: { authorization: "Bearer x" }, apiKey: "y", request: "z", requestId: 5 }),
      "{ status: 401, headers: <redacted>, apiKey: <redacted>, request: <redacted>, requestId: 5 }"
    ],
    "a circular object": [circular, "{ id: 1, next: { back: { id: 1, next: ... } } }"],
    "a list": [() => ["a", 1n], '["a", 1n]'],
    "a symbol": [() => Symbol("gone"), "Symbol(gone)"],
    undefined: [() => undefined, "undefined"],
    "an object whose getters throw": [
      () => Object.defineProperty({}, "message", { get: refuse }),
      "cannot be described"
    ],
    "an object whose toString throws": [() => ({ toString: refuse }), "cannot be described"]
  }
  for (const [name, [make, reason]] of Object.entries(thrown)) {
    const raise = () => {
      throw make()
    }
    const places = {
      "a handler's promise": { handle: () => Effect.promise(async () => raise()) },
      "a handler's undeclared error": { handle: () => Effect.fail(make()) },
      reduce: { kernel: scripted({ reduce: raise }) },
      step: { kernel: scripted({ step: raise }) },
      "the authorizer": { layers: Layer.succeed(Authorizer.Authorizer, { authorize: raise }) }
    }
    test(name, function* () {
      for (const [place, options] of Object.entries(places)) {
        const end = yield* endOf(yield* (yield* makeWorld).boot(options))
        expect([place, end]).toMatchObject([place, { _tag: "Failed", message: expect.stringContaining(reason) }])
      }
    })
  }

  test("under Effect.tryPromise, which wraps it", function* ({ boot }) {
    const handle = () => Effect.tryPromise(() => Promise.reject({ code: 7, message: "quota exceeded" }))
    expect((yield* endOf(yield* boot({ handle }))).message).toContain("quota exceeded (code 7)")
  })
})

describe("a schema that takes any value", () => {
  /** Runs an action that succeeds with `value`, and returns how the run ended and what its reducer got. */
  const storing = Effect.fnUntraced(function* ({ boot }, success, value) {
    const got = []
    const kernel = yield* boot({
      kernel: scripted({
        actions: { work: { input: Schema.Json, success } },
        reduce: (_, event) => (got.push(event.value), { plan: [], seen: [] })
      }),
      handle: () => Effect.succeed(value)
    })
    return { end: yield* endOf(kernel), got: got[0] }
  })

  class Point {
    x = 1
  }
  const loose = {
    id: 1,
    note: undefined,
    list: [undefined, Number.NaN],
    at: new Date(0),
    point: new Point(),
    url: new URL("http://localhost/"),
    method() {}
  }
  const stored = JSON.parse(JSON.stringify(loose))

  class Reply extends Schema.Class("Reply")({ body: Schema.Unknown }) {}
  const Tree = Schema.Struct({ data: Schema.Unknown, children: Schema.Array(Schema.suspend(() => Tree)) })
  const fits = {
    Unknown: [Schema.Unknown, loose, stored],
    Json: [Schema.Json, loose, stored],
    ObjectKeyword: [Schema.ObjectKeyword, loose, stored],
    "a record": [Schema.Record(Schema.String, Schema.Unknown), loose, stored],
    "a list": [Schema.Array(Schema.Unknown), [loose, undefined], [stored, null]],
    "nothing at all": [Schema.Unknown, undefined, null],
    "a field beside typed ones": [
      Schema.Struct({ at: Schema.Date, big: Schema.BigInt, raw: Schema.Unknown }),
      { at: new Date(5), big: 1n, raw: loose },
      { at: new Date(5), big: 1n, raw: stored }
    ],
    "fields that are undefined": [
      Schema.Struct({ a: Schema.Unknown, b: Schema.optionalKey(Schema.Unknown) }),
      { a: undefined, b: undefined },
      { a: null }
    ],
    "a class": [Reply, new Reply({ body: loose }), new Reply({ body: stored })],
    "an Option": [Schema.Option(Schema.Json), Option.some(loose), Option.some(stored)],
    "a recursive schema": [
      Tree,
      { data: 1, children: [{ data: loose, children: [] }] },
      { data: 1, children: [{ data: stored, children: [] }] }
    ],
    "a union whose first member would drop it": [
      Schema.Union([Schema.Struct({ id: Schema.Int }), Schema.Struct({ id: Schema.Int, raw: Schema.Unknown })]),
      { id: 1, raw: loose },
      { id: 1, raw: stored }
    ],
    "an error": [Schema.Unknown, Object.assign(new Error("no"), { code: 7 }), { name: "Error", message: "no", code: 7 }]
  }
  for (const [name, [schema, value, expected]] of Object.entries(fits)) {
    test(`stores what JSON would, for ${name}`, function* (world) {
      const { end, got } = yield* storing(world, schema, value)
      expect([end, got]).toStrictEqual([{ _tag: "Completed", result: [] }, expected])
    })
  }

  test("does so inside a secret", function* (world) {
    const { got } = yield* storing(world, Kernel.secret(Schema.Unknown), Redacted.make(loose))
    expect(Redacted.value(got)).toStrictEqual(stored)
  })

  const misfits = {
    "a big integer": [Schema.Unknown, { lines: [{ cents: 1n }] }, 'a bigint at ["lines"][0]["cents"]'],
    "a circle": [Schema.Json, circular(), 'a circular reference at ["next"]["back"]'],
    "a Map": [Schema.Struct({ raw: Schema.Unknown }), { raw: { tags: new Map() } }, 'Map at ["raw"]["tags"]'],
    "a Redacted": [Schema.Unknown, { card: Redacted.make("4242") }, 'a Redacted at ["card"]'],
    "a typed field beside it": [
      Schema.Struct({ raw: Schema.Unknown, id: Schema.Int }),
      { raw: loose, id: "1" },
      '["id"]'
    ],
    "an instance with no stored form": [Schema.Struct({ p: Schema.instanceOf(Point) }), { p: new Point() }, '["p"]'],
    "a big integer under Any": [Schema.Any, { cents: 1n }, 'a bigint at ["value"]["cents"]']
  }
  for (const [name, [schema, value, problem]] of Object.entries(misfits)) {
    test(`names the path of ${name}`, function* (world) {
      expect((yield* storing(world, schema, value)).end).toMatchObject({
        _tag: "Failed",
        recoverable: true,
        message: expect.stringContaining(problem)
      })
    })
  }
})
