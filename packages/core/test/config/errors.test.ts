import { describe, expect, it } from "@effect/vitest"
import { InvalidConfig } from "@seawall/core"
import { ConfigFile } from "@seawall/core/config"
import { Effect, Exit, Random, Schema } from "effect"
import { writeFileSync } from "node:fs"
import { join } from "node:path"
import { pathToFileURL } from "node:url"
import { errorOf } from "../support/index.ts"
import { linesOf, parse, Proxy, errorLines, scratchFolder } from "./support.ts"

describe("errors", () => {
  it.effect("all come at once, in the order of the file, each with its position and its fix", () =>
    Effect.gen(function* () {
      const text = `pools:
  a:
    targets: http://a
    timeout: 5
    retry:
      max_atempts: 3
      schedule: often
      jitter: ful
      maxDelay: 1s
      max_delay: 2s
    rate_limiter: { capacity: 3 }
    deadline:
    hedge: false
    circuit_braker:
      failure_threshold: 0
  a: {}
routes:
  - path: /
  - { path: /, pool:a }
colour: blue
`
      expect(yield* errorLines(text)).toEqual([
        'app.yaml:3:5: pools.a.targets must be a list, not "http://a"; put it in [ ]',
        "app.yaml:4:5: pools.a.timeout has no unit; write 5ms or 5s",
        "app.yaml:6:7: pools.a.retry.max_atempts is not an option; did you mean max_attempts?",
        "app.yaml:7:7: pools.a.retry.schedule can only be set in code; remove it here",
        'app.yaml:8:7: pools.a.retry.jitter must be one of none, proportional, full, decorrelated, not "ful"; did you mean full?',
        "app.yaml:10:7: pools.a.retry.max_delay is given twice, first as maxDelay on line 9; remove one",
        "app.yaml:11:5: pools.a.rate_limiter.refillRate is required by the tokenBucket strategy",
        "app.yaml:12:5: pools.a.deadline has no value; it must be a duration above zero, such as 500ms or 2 seconds",
        "app.yaml:13:5: pools.a.hedge must be a set of options, not false; write {} for the defaults, or remove the key to leave it off",
        "app.yaml:14:5: pools.a.circuit_braker is not an option; did you mean circuit_breaker?",
        "app.yaml:15:7: pools.a.circuit_braker.failure_threshold must be a whole number of at least 1, not 0",
        "app.yaml:16:3: pools.a is given twice, first on line 2; remove one",
        "app.yaml:18:5: routes[0].pool is required",
        'app.yaml:19:16: routes[1]["pool:a"] is not an option; write key: value, with a space after the colon',
        "app.yaml:20:1: colour is not an option; choose from listen, verbose, pools, routes"
      ])
    })
  )

  it.effect("are also data, in an error that can be encoded", () =>
    Effect.gen(function* () {
      const error = yield* Effect.flip(parse('{\n\t"listen": "a",\n\t"listen": "b"\n}'))
      expect(Schema.encodeSync(InvalidConfig)(error).problems).toEqual([
        {
          source: "app.yaml",
          line: 3,
          column: 2,
          path: "listen",
          message: "is given twice, first on line 2; remove one"
        }
      ])
    })
  )

  it.effect.each(["0", "'30'", "1.5"])("include a duration of %s, which has no unit", (text) =>
    Effect.gen(function* () {
      expect((yield* errorLines(`pools: { a: { retry: { maxDelay: ${text} } } }`))[0]).toContain("maxDelay has no unit")
    })
  )

  it.effect("include the forms of a duration that only code has", () =>
    Effect.gen(function* () {
      expect(yield* errorLines("pools: { a: { deadline: [1, 0] }, b: { deadline: { seconds: 1 } } }")).toHaveLength(2)
    })
  )

  it.effect("include a name that the schema does not allow", () =>
    Effect.gen(function* () {
      const Names = Schema.Record(
        Schema.String.check(Schema.isPattern(/^\w+$/, { expected: "one word" })),
        Schema.String
      )
      expect(yield* errorLines("a b: c", {}, Names)).toEqual([
        'app.yaml:1:1: ["a b"] is not a valid name; it must be one word'
      ])
    })
  )

  it.effect("keep to one line each, whatever the file holds", () =>
    Effect.gen(function* () {
      const lines = yield* errorLines('"a\\nb\\e[2J": 1\nverbose: "c\\nd\\u200b"')
      expect(lines).toEqual([
        expect.stringContaining('["a\\nb\\u001b[2J"] is not an option'),
        'app.yaml:2:1: verbose must be true or false, not "c\\nd\\u200b"'
      ])
    })
  )

  it.effect("past a hundred are counted", () =>
    Effect.gen(function* () {
      const error = yield* Effect.flip(parse(Array.from({ length: 130 }, (_, index) => `key${index}: 1`).join("\n")))
      expect(error.problems).toHaveLength(130)
      expect(error.message.split("\n").slice(100)).toEqual(["and 30 more problems"])
    })
  )

  it.effect.each([
    [
      "pools:\n\ta:\n    retry: {}",
      "2:1: not valid YAML or JSON: Tabs are not allowed as indentation; indent with spaces"
    ],
    ["listen: a\n---\nlisten: b", "2:1: a second document starts here; remove the --- and join the two"],
    ["```yaml\nlisten: a\n```", "1:1: this is a Markdown fence; remove the ``` lines"],
    ["listen: !ENV a", "1:14: a tag, which starts with !, is not supported; remove it, or put quotes around the value"],
    ["listen: {{ port }}", "1:10: a key must be text; if this is a {{ placeholder }}, it has not been filled in"],
    ["hello", '1:1: the file must be a set of options, not "hello"']
  ])("name the cause in %j", ([text, line]) =>
    Effect.gen(function* () {
      expect(yield* errorLines(text)).toEqual([`app.yaml:${line}`])
    })
  )

  it.effect.each(["*", "!", "|", ">", "@", "%"])(
    "do not quote a secret that starts with %s and has no quotes",
    (start) =>
      Effect.gen(function* () {
        const [line] = yield* errorLines(`listen: ${start}hunter2`)
        expect(line).toMatch(/^app\.yaml:1:\d+: /)
        expect(line).not.toContain("unter2")
      })
  )

  it.effect("are never defects, however a file is mangled", () =>
    Effect.gen(function* () {
      const sample =
        'x-a: &a { retry: {} }\npools:\n  b: { <<: *a, targets: ["${A:-c}", { url: d, weight: 1 }] }\nroutes:\n  - path: /\n    pool: b\n'
      const pieces = [..."{}[]:,-?&*!|>#'\"%\n\t $", "<<", "---\n", "null", "${", "\uFEFF"]
      let refused = 0
      for (let round = 0; round < 1500; round++) {
        let text = sample
        for (let edit = 0; edit < 3; edit++) {
          const at = yield* Random.nextIntBetween(0, text.length)
          const piece = pieces[yield* Random.nextIntBetween(0, pieces.length - 1)]
          text = text.slice(0, at) + piece + text.slice(at + (yield* Random.nextIntBetween(0, 2)))
        }
        const exit = yield* Effect.exit(parse(text))
        if (Exit.isSuccess(exit)) continue
        refused++
        expect(errorOf(exit)?.message, text).toMatch(/^app\.yaml:\d+:\d+: /)
      }
      expect(refused).toBeGreaterThan(1000)
    }).pipe(Random.withSeed("mangle"))
  )
})

describe("limits", () => {
  const levels = (count, line) => Array.from({ length: count }, (_, index) => line(index + 1, index)).join("\n")
  const nested = (depth) => `x-a: ${"[".repeat(depth - 1)}1${"]".repeat(depth - 1)}`

  it.effect("admit a file that is just within them", () =>
    Effect.gen(function* () {
      expect(yield* parse("listen: a #".padEnd(1024 * 1024, "x"))).toEqual({ listen: "a" })
      expect(yield* parse(nested(32))).toEqual({})
    })
  )

  it.effect.each([
    { what: "size", text: "#".repeat(1024 * 1024 + 1), says: "limit of 1 MiB" },
    { what: "size in bytes", text: "#".padEnd(600_000, "é"), says: "limit of 1 MiB" },
    { what: "depth", text: nested(33), says: "limit of 32 levels" },
    { what: "depth by far", text: "- ".repeat(400_000), says: "limit of 32 levels" },
    {
      what: "depth through aliases",
      text: `x-0: &a0 {}\n${levels(40, (n, previous) => `x-${n}: &a${n} { <<: *a${previous} }`)}`,
      says: "limit of 32 levels"
    },
    {
      what: "values through aliases",
      text: `x-0: &a0 1\n${levels(25, (n, previous) => `x-${n}: &a${n} [${`*a${previous}, `.repeat(9)}]`)}`,
      says: "limit of 200,000 keys and values"
    },
    {
      what: "text through aliases",
      text: `x-a: &a ${"a".repeat(100_000)}\nx-b: [${"*a, ".repeat(100)}]`,
      says: "limit of 8 MiB"
    },
    { what: "text through variables", text: `listen: ${"${BIG}".repeat(10_000)}`, says: "limit of 8 MiB" }
  ])("reject a file past the one on $what", ({ text, says }) =>
    Effect.gen(function* () {
      expect(yield* errorLines(text, { BIG: "a".repeat(100_000) })).toEqual([expect.stringContaining(says)])
    })
  )
})

describe("a path", () => {
  it.effect("is read, as text or as a URL, and named in messages", () =>
    Effect.gen(function* () {
      const path = join(yield* scratchFolder, "my café.yaml")
      writeFileSync(path, "listen: 8080")
      expect(yield* ConfigFile.load(Proxy, path)).toEqual({ listen: "8080" })
      writeFileSync(path, "listne: 8080")
      expect(yield* linesOf(ConfigFile.load(Proxy, pathToFileURL(path)))).toEqual([
        `${path}:1:1: listne is not an option; did you mean listen?`
      ])
    })
  )

  it.effect("that cannot be used gets one line", () =>
    Effect.gen(function* () {
      const folder = yield* scratchFolder
      writeFileSync(join(folder, "empty"), "\n")
      writeFileSync(join(folder, "huge"), "#".repeat(3_000_000))
      for (const [name, message] of [
        ["missing", "there is no such file; check the path"],
        [".", "this is a folder; give the path of a YAML or JSON file"],
        ["n".repeat(300), "the file could not be read (ENAMETOOLONG)"],
        ["empty", "the file is empty; if that is meant, write {} in it"],
        ["huge", "the file is larger than the limit of 1 MiB; check that it is the right file"]
      ]) {
        const path = join(folder, name)
        expect(yield* linesOf(ConfigFile.load(Proxy, path))).toEqual([`${path}: ${message}`])
      }
    })
  )
})
