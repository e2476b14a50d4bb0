import { describe, expect, it } from "@effect/vitest"
import { SettingsSchema } from "@seawall/core/config"
import { Effect, Schema } from "effect"
import { parse, errorLines } from "./support.ts"

const pool = (text, env = {}) => Effect.map(parse(`pools:\n  a: ${text}`, env), ({ pools }) => pools.a)

describe("keys and values", () => {
  it.effect.each(["refill_rate", "refill-rate", "refillRate", "RefillRate", "REFILL_RATE"])("takes the key %s", (key) =>
    Effect.gen(function* () {
      expect(yield* pool(`{ rate_limiter: { capacity: 1, ${key}: 10.0 } }`)).toEqual({
        rateLimiter: { capacity: 1, refillRate: 10 }
      })
    })
  )

  it.effect.each(["fixed_window", "fixed-window", "fixedWindow", "FIXED_WINDOW", "' Fixed Window '"])(
    "takes the choice %s",
    (choice) =>
      Effect.gen(function* () {
        const { rateLimiter } = yield* pool(`{ rateLimiter: { strategy: ${choice}, capacity: 1, window: 1s } }`)
        expect(rateLimiter.strategy).toBe("fixedWindow")
      })
  )

  it.effect.each([
    ["500ms", 500],
    ["1.5s", 1500],
    ["1m30s", 90_000],
    ["30 seconds", 30_000],
    ["' 2 h '", 7_200_000]
  ])("takes the duration %s", ([text, millis]) =>
    Effect.gen(function* () {
      expect(SettingsSchema.toMillis((yield* pool(`{ deadline: ${text} }`)).deadline)).toBe(millis)
    })
  )

  it.effect.each(['"1000"', "' 1000 '", "1e3", "1_000", "1000.0", "+1000", "0x3e8", "01000", "!!int 1000"])(
    "takes the number %s",
    (text) =>
      Effect.gen(function* () {
        expect((yield* pool(`{ bulkhead: { max_concurrent: ${text} } }`)).bulkhead.maxConcurrent).toBe(1000)
      })
  )

  it.effect.each(["'1,000'", "'1 000'", "''", "10k", ".inf", "NaN", "1e999", "true", "[1]"])(
    "refuses the number %s",
    (text) =>
      Effect.gen(function* () {
        expect(yield* errorLines(`pools: { a: { bulkhead: { maxConcurrent: ${text} } } }`)).toEqual([
          expect.stringContaining("pools.a.bulkhead.maxConcurrent must be a whole number of at least 1, not ")
        ])
      })
  )

  it.effect("takes flags in the usual words", () =>
    Effect.gen(function* () {
      for (const word of ["true", '"true"', "Yes", "ON", "1"])
        expect((yield* parse(`verbose: ${word}`)).verbose).toBe(true)
      for (const word of ["false", "'False'", "no", "off", "0"])
        expect((yield* parse(`verbose: ${word}`)).verbose).toBe(false)
    })
  )

  it.effect("does not take a budget of 0 for no limit", () =>
    Effect.gen(function* () {
      expect(yield* pool("{ budget: false }")).toEqual({ budget: false })
      expect((yield* errorLines("pools: { a: { budget: 0 } }"))[0]).toContain("pools.a.budget must be false, ")
    })
  )

  it.effect.each(["8080", "1.10", "007", "no", "1e3", "2024-01-02"])(
    "keeps %s as written where text is wanted",
    (text) =>
      Effect.gen(function* () {
        expect(yield* parse(`listen: ${text}`)).toEqual({ listen: text })
      })
  )

  it.effect("leaves the user's own names as written, whatever they are", () =>
    Effect.gen(function* () {
      const names = ["my_pool", "my-pool", "myPool", "__proto__", "constructor", "toString", "x-pool", "null", "a.b"]
      const { pools } = yield* parse(
        `pools:\n${names.map((name) => `  ${name}: { headers: { ${name}: v } }\n`).join("")}`
      )
      expect(Object.keys(pools)).toEqual(names)
      expect(Object.values(pools).flatMap(({ headers }) => Object.keys(headers))).toEqual(names)
      expect(Object.getPrototypeOf(pools)).toBe(Object.prototype)
      expect({}.headers).toBeUndefined()
    })
  )

  it.effect("turns on a policy with nothing under it, and asks what null means", () =>
    Effect.gen(function* () {
      expect(yield* parse("routes:\npools:\n  a:\n    retry:\n    deadline: null\n  b:\n")).toEqual({
        routes: [],
        pools: { a: { retry: {} }, b: {} }
      })
      expect(yield* errorLines("pools: { a: { retry: null } }")).toEqual([
        "app.yaml:1:15: pools.a.retry is null, which could mean on or off; write {} for the defaults, or remove the key"
      ])
    })
  )

  it.effect("picks the member of a union that fits", () =>
    Effect.gen(function* () {
      expect(yield* pool("{ targets: [80, { url: b, weight: '2' }], timeout: { duration: 1s, run_on: yes } }")).toEqual(
        {
          targets: ["80", { url: "b", weight: 2 }],
          timeout: { duration: "1s", runOn: true }
        }
      )
      const { count, oneOf, struct } = SettingsSchema
      const Either = Schema.Array(
        Schema.Union([
          Schema.String,
          Schema.Number,
          struct({ kind: oneOf("byName"), value: Schema.String }),
          struct({ kind: oneOf("byNumber"), value: count(0) })
        ])
      )
      expect(yield* parse("[1, '1', { kind: by_name, value: 1 }, { kind: by_number, value: 1 }]", {}, Either)).toEqual([
        1,
        "1",
        { kind: "byName", value: "1" },
        { kind: "byNumber", value: 1 }
      ])
    })
  )

  it.effect("uses YAML's own types where anything will do, and runs a schema's transformations", () =>
    Effect.gen(function* () {
      const File = Schema.Struct({ body: Schema.Unknown, port: Schema.FiniteFromString })
      expect(yield* parse("port: 80\nbody: { a_b: [1, '1', true, no, null] }", {}, File)).toEqual({
        port: 80,
        body: { a_b: [1, "1", true, "no", null] }
      })
    })
  )
})

describe("anchors", () => {
  it.effect("merge, with a map's own keys first in any spelling, and then the earlier anchor", () =>
    Effect.gen(function* () {
      const { pools } = yield* parse(`
$schema: ./schema.json
x-few: &few { max_attempts: 2, initial_delay: 1s }
x-many: &many { maxAttempts: 9, initialDelay: 2s, jitter: none }
pools:
  a: { retry: *few }
  b: { retry: { initial-delay: 3s, <<: [*few, *many] } }
`)
      expect(pools.a.retry).toEqual({ maxAttempts: 2, initialDelay: "1s" })
      expect(pools.b.retry).toEqual({ maxAttempts: 2, initialDelay: "3s", jitter: "none" })
    })
  )

  it.effect("with an error in them are reported once, where it was written", () =>
    Effect.gen(function* () {
      expect(yield* errorLines("x-base: &base\n  deadline: 5\npools: { a: *base, b: { <<: *base } }")).toEqual([
        "app.yaml:2:3: pools.a.deadline has no unit; write 5ms or 5s"
      ])
    })
  )

  it.effect.each([
    ["x-a: &base {}\npools: *bsae", "app.yaml:2:8: this alias has no anchor above it; did you mean base?"],
    ["pools: &a { b: *a }", 'app.yaml:1:16: the alias "a" is inside what it names'],
    ["pools: { <<: 1 }", "app.yaml:1:10: << takes a map or a list of maps, as in <<: *defaults"],
    ["pools: { <<: {}, <<: {} }", "app.yaml:1:18: << is given twice; write <<: [*first, *second]"]
  ])("are rejectd in %j", ([text, line]) =>
    Effect.gen(function* () {
      expect(yield* errorLines(text)).toEqual([line])
    })
  )
})
