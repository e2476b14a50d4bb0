import { expect, it } from "@effect/vitest"
import { ConfigFile } from "@seawall/core/config"
import { ConfigProvider, Effect, Schema } from "effect"
import { linesOf, parse, Proxy, errorLines } from "./support.ts"

const env = { HOST: "example", PORT: "80", EMPTY: "", NESTED: "${HOST} $& $1" }

it.effect.each([
  ["${HOST}:${PORT}", "example:80"],
  ["'${HOST}'", "example"],
  ["${HOST:-other}", "example"],
  ["${UNSET:-http://a:1/[b],c}", "http://a:1/[b],c"],
  ["${EMPTY:-other}", "other"],
  ["a${UNSET:-}b", "ab"],
  ["$${HOST}", "${HOST}"],
  ["pa$$word$HOST", "pa$$word$HOST"],
  ["${NESTED}", "${HOST} $& $1"]
])("fills in %s, in a block and between braces", ([written, listen]) =>
  Effect.gen(function* () {
    expect(yield* parse(`listen: ${written}`, env)).toEqual({ listen })
    expect(yield* parse(`{ listen: ${written} }`, env)).toEqual({ listen })
  })
)

it.effect("reads a variable as the type that its option has", () =>
  Effect.gen(function* () {
    const { pools } = yield* parse("pools: { a: { bulkhead: { maxConcurrent: ${PORT}, maxWait: ${PORT}ms } } }", env)
    expect(pools.a.bulkhead).toEqual({ maxConcurrent: 80, maxWait: "80ms" })
  })
)

it.effect("leaves out an optional key whose variable comes out empty", () =>
  Effect.gen(function* () {
    expect(yield* parse("listen: ${UNSET:-}\nverbose: ${UNSET:-}")).toStrictEqual({})
  })
)

it.effect.each(["a\nverbose: true", "{ a: b }", '", "verbose": "true', "*anchor", "null", "a # b"])(
  "keeps the value %j as text",
  (value) =>
    Effect.gen(function* () {
      expect(yield* parse("listen: ${A}", { A: value })).toEqual({ listen: value })
      expect(yield* parse('{ "listen": "${A}" }', { A: value })).toEqual({ listen: value })
    })
)

it.effect("needs no variable for a comment or an anchor that is not used", () =>
  Effect.gen(function* () {
    expect(yield* parse("# ${A}\nx-spare: &spare ${B}\nlisten: a")).toEqual({ listen: "a" })
  })
)

it.effect("lists missing variables along with other errors", () =>
  Effect.gen(function* () {
    expect(yield* errorLines("listen: ${A}:${B}\nverbose: ${C:true}\nroutes: 1")).toEqual([
      "app.yaml:1:1: listen needs the variable A, which is not set; set it, or write ${A:-default}",
      "app.yaml:1:1: listen needs the variable B, which is not set; set it, or write ${B:-default}",
      "app.yaml:2:1: verbose has a ${ that is not ${NAME} or ${NAME:-default}; write $${ to mean the characters themselves",
      "app.yaml:3:1: routes must be a list, not 1; put it in [ ]"
    ])
  })
)

it.effect("never prints the value of a variable", () =>
  Effect.gen(function* () {
    const text = 'verbose: ${KEY}\nlisten: ["${KEY}"]\npools: { a: { deadline: ${PIN}, retry: { jitter: ${KEY} } } }'
    const error = yield* Effect.flip(parse(text, { KEY: "hunter2", PIN: "4711" }))
    expect(error.problems).toHaveLength(4)
    expect(error.message).toContain("verbose must be true or false, not the value of ${KEY}")
    expect(JSON.stringify(error)).not.toMatch(/hunter2|4711/)
  })
)

it.effect("takes the value of a variable out of a message that a schema wrote", () =>
  Effect.gen(function* () {
    const File = Schema.Struct({
      url: Schema.String.check(Schema.makeFilter((url) => `cannot be ${JSON.stringify(url)}`))
    })
    expect(yield* errorLines("url: redis://${USER}:${KEY}@a", { USER: "me", KEY: 'hun"ter(2' }, File)).toEqual([
      'app.yaml:1:1: url cannot be "redis://${USER}:${KEY}@a"'
    ])
  })
)

it.effect("reads from whichever ConfigProvider is in the context, and reports its failure", () =>
  Effect.gen(function* () {
    const from = (provider) =>
      ConfigFile.parse(Proxy, "listen: ${A}", { source: "app.yaml" }).pipe(
        Effect.provide(ConfigProvider.layer(provider))
      )
    expect(yield* from(ConfigProvider.fromUnknown({ A: 1 }))).toEqual({ listen: "1" })
    const broken = ConfigProvider.make(() => Effect.fail(new ConfigProvider.SourceError({ message: "sealed" })))
    expect(yield* linesOf(from(broken))).toEqual(["environment: A could not be read: sealed"])
  })
)
