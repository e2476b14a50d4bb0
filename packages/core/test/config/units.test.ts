import { describe, expect, it } from "@effect/vitest"
import { Chaos, CircuitBreaker, Policy } from "@seawall/core"
import { ConfigFile, PolicyConfig, SettingsSchema } from "@seawall/core/config"
import { Ajv } from "ajv"
import { ByteSize, Effect, Schema } from "effect"
import { linesOf, parse, errorLines, withEnv } from "./support.ts"

const { fraction, size, struct, toBytes, validate } = SettingsSchema

const Limits = struct({
  body: Schema.optional(size(0)),
  header: Schema.optional(size(1024, 2 ** 24)),
  share: Schema.optional(fraction({ zero: false, one: true }))
})

const editorAccepts = new Ajv({ strictTypes: false }).compile(ConfigFile.jsonSchema(Limits))

describe("a size", () => {
  it.effect.each([
    ["10MB", 10_000_000],
    ["1 MiB", 1_048_576],
    ["10mb", 10_000_000],
    ["64KB", 64_000],
    ["64kib", 65_536],
    ["1.5 GiB", 1_610_612_736],
    ["1.1MiB", 1_153_434],
    ["2.01 kB", 2010],
    ["512 B", 512],
    ["2 megabytes", 2_000_000],
    ["0MB", 0],
    ["1048576", 1_048_576]
  ])("of %j is read from a file, a variable and code", ([text, body]) =>
    Effect.gen(function* () {
      expect(yield* parse(`body: ${text}`, {}, Limits)).toEqual({ body })
      expect(yield* parse('{ "body": "${SIZE}" }', { SIZE: text }, Limits)).toEqual({ body })
      expect(yield* validate(Limits, { body: text })).toEqual({ body })
      expect(editorAccepts({ body: text })).toBe(true)
    })
  )

  it.effect("means what it does to Effect, and may be a ByteSize", () =>
    Effect.gen(function* () {
      for (const unit of ["B", "kB", "MB", "GB", "TB", "KiB", "MiB", "GiB", "TiB", "kibibytes", "gigabyte"]) {
        expect(toBytes(`3 ${unit}`), unit).toBe(Number(ByteSize.fromStringUnsafe(`3 ${unit}`)))
      }
      expect(yield* validate(Limits, { body: ByteSize.mebibytes(2) })).toEqual({ body: 2_097_152 })
    })
  )

  it.effect.each([
    ["80m", "; write 80MiB or 80MB"],
    ["8K", "; write 8KiB or 8KB"],
    ["512Mi", "; write 512MiB"],
    ["1,5MB", ""],
    ["-1MB", ""],
    ["10 Mbit", ""],
    ["MB", ""]
  ])("of %j is rejectd with the wanted form", ([text, fix]) =>
    Effect.gen(function* () {
      const message = `body must be a size, such as 64KB or 1 MiB, not "${text}"${fix}`
      expect(yield* errorLines(`body: ${text}`, {}, Limits)).toEqual([`app.yaml:1:1: ${message}`])
      expect(yield* linesOf(validate(Limits, { body: text }, "a"))).toEqual([`Invalid options for "a": ${message}`])
      expect(editorAccepts({ body: text })).toBe(false)
    })
  )

  it.effect("is held to its range in any form, and a variable's value is not repeated", () =>
    Effect.gen(function* () {
      const wanted = "app.yaml:1:1: header must be a size from 1 KiB to 16 MiB, such as 64KB or 1 MiB, not"
      expect(yield* errorLines("header: 1KB", {}, Limits)).toEqual([`${wanted} "1KB"`])
      expect(yield* errorLines("header: 1000", {}, Limits)).toEqual([`${wanted} 1000`])
      expect(yield* errorLines("header: ${H}", { H: "8k" }, Limits)).toEqual([`${wanted} the value of \${H}`])
      expect(yield* errorLines("header: 17MB\nbody: 99999TB", {}, Limits)).toHaveLength(2)
      expect(yield* errorLines("body: 0.5B", {}, Limits)).toHaveLength(1)
      expect((yield* Effect.flip(validate(Limits, { header: 5n }))).message).toContain("from 1 KiB to 16 MiB")
    })
  )
})

describe("a share", () => {
  it.effect.each([
    ["50%", 0.5],
    ["50 %", 0.5],
    ["1.1%", 0.011],
    ["100%", 1],
    ["0.25", 0.25]
  ])("of %j is read as a number", ([text, share]) =>
    Effect.gen(function* () {
      expect(yield* parse(`share: ${text}`, {}, Limits)).toEqual({ share })
      expect(yield* parse("{ share: ${SHARE} }", { SHARE: text }, Limits)).toEqual({ share })
      expect(editorAccepts({ share: text })).toBe(true)
    })
  )

  it.effect.each([
    ["50", "50; write 50% or 0.5"],
    ["150", "150"],
    ["150%", '"150%"'],
    ["0%", '"0%"'],
    ["half", '"half"; write it like 0.5 or 50%'],
    ["0,5", '"0,5"; write it like 0.5 or 50%']
  ])("of %j is rejectd", ([text, rest]) =>
    Effect.gen(function* () {
      expect(yield* errorLines(`share: ${text}`, {}, Limits)).toEqual([
        `app.yaml:1:1: share must be a number above 0 up to 1, not ${rest}`
      ])
    })
  )

  it.effect("of 50 in code is told the number to write", () =>
    Effect.gen(function* () {
      const error = yield* Effect.flip(CircuitBreaker.make({ name: "a", failureRate: 50 }))
      expect(error.message).toContain("not 50; for 50%, write 0.5")
    })
  )

  it.effect("is a percentage under every key of a stack that has one", () =>
    Effect.gen(function* () {
      const { pools } = yield* parse(`pools:
  a:
    retry: { jitterFactor: 20% }
    hedge: { quantile: 99.9% }
    circuitBreaker: { failureRate: 50%, slowCallRate: 100%, slowCallDuration: 1s }
    adaptive: { decreaseFactor: 90% }
    chaos: { errorRate: 1%, latencyRate: 0% }
    budget: { ratio: 10% }`)
      expect(pools.a).toEqual({
        retry: { jitterFactor: 0.2 },
        hedge: { quantile: 0.999 },
        circuitBreaker: { failureRate: 0.5, slowCallRate: 1, slowCallDuration: "1s" },
        adaptive: { decreaseFactor: 0.9 },
        chaos: { errorRate: 0.01, latencyRate: 0 },
        budget: { ratio: 0.1 }
      })
    })
  )

  const fromFile = PolicyConfig.layerContent("circuit_breakers: { a: { failure_rate: 75% } }", { source: "a.yaml" })

  it.effect.each([
    ["a file", Effect.provide(PolicyConfig.circuitBreaker("a", { minimumCalls: 2 }), fromFile)],
    [
      "a variable",
      PolicyConfig.circuitBreaker("a", { minimumCalls: 2 }).pipe(
        withEnv({ RESILIENCE_A_CIRCUIT_BREAKER_FAILURE_RATE: "75%" })
      )
    ],
    [
      "a stack in code",
      Effect.map(
        Policy.make({ name: "a", circuitBreaker: { failureRate: "75%", minimumCalls: 2 } }),
        (stack) => stack.circuitBreaker
      )
    ]
  ])("from %s opens a breaker at that rate", ([, make]) =>
    Effect.gen(function* () {
      const breaker = yield* make
      const states = []
      for (const call of [Effect.void, Effect.fail("x"), Effect.fail("x"), Effect.fail("x")]) {
        yield* Effect.exit(breaker.execute(call))
        states.push((yield* breaker.stats).state)
      }
      expect(states).toEqual(["closed", "closed", "closed", "open"])
    })
  )

  it.effect("is read by reconfigure", () =>
    Effect.gen(function* () {
      const chaos = yield* Chaos.make({ name: "a", enabled: true })
      yield* chaos.reconfigure({ errorRate: "100%" })
      expect((yield* Effect.flip(chaos.execute(Effect.void)))._tag).toBe("InjectedFault")
    })
  )
})
