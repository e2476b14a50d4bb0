import { describe, expect, it } from "@effect/vitest"
import { CircuitBreaker, Policy } from "@seawall/core"
import { PolicyConfig, SettingsSchema } from "@seawall/core/config"
import { Effect, Layer, Schema } from "effect"
import { otherLibraryKeys } from "../../src/internal/options/otherLibraryKeys.ts"
import { linesOf, errorLines, withEnv } from "../config/support.ts"

const withoutPlaces = (lines) => lines.map((line) => line.replace(/^\S+ (pools\.a\.)?/, ""))

const inPool = (text) => Effect.map(errorLines(`pools: { a: { ${text} } }`), withoutPlaces)

const inFile = (text) =>
  Effect.map(linesOf(Layer.build(PolicyConfig.layerContent(text, { source: "a.yaml" }))), withoutPlaces)

const SHARE = "which is a share: 50 in resilience4j is 0.5 here, or 50% in a file or a variable"

describe("resilience4j's failureRateThreshold is not taken for failureThreshold", () => {
  it.effect.each([
    ["failureRateThreshold", "failureRate"],
    ["failure-rate-threshold", "failure-rate"],
    ["failure_rate_threshold", "failure_rate"]
  ])("as %s in a file", ([key, ours]) =>
    Effect.gen(function* () {
      expect(yield* inFile(`circuitBreakers: { a: { ${key}: 50 } }`)).toEqual([
        `circuitBreakers.a.${key} is not an option; use ${ours}, ${SHARE}`
      ])
    })
  )

  it.effect("in code", () =>
    Effect.gen(function* () {
      const { problems } = yield* Effect.flip(CircuitBreaker.make({ name: "a", failureRateThreshold: 50 }))
      expect(problems).toEqual([
        { option: "failureRateThreshold", message: `is not an option; use failureRate, ${SHARE}` }
      ])
    })
  )

  it.effect.each([
    ["RESILIENCE_A", "RESILIENCE_A"],
    ["RESILIENCE", "RESILIENCE_<NAME>"]
  ])("in a variable under %s", ([prefix, ours]) =>
    Effect.gen(function* () {
      const variable = `${prefix}_CIRCUIT_BREAKER_FAILURE_RATE_THRESHOLD`
      expect(yield* linesOf(PolicyConfig.circuitBreaker("a", {}).pipe(withEnv({ [variable]: "50" })))).toEqual([
        `environment: ${variable} is not a setting; use ${ours}_CIRCUIT_BREAKER_FAILURE_RATE, ${SHARE}`
      ])
    })
  )

  it.effect("when it is misspelt too", () =>
    Effect.gen(function* () {
      const [line] = yield* inPool("circuitBreaker: { failureRateTreshold: 50 }")
      expect(line).toContain("is not an option; choose from failureThreshold, failureRate, ")
    })
  )
})

describe("another library's key", () => {
  const cases = otherLibraryKeys.flatMap(({ policy, advice }) =>
    Object.entries(advice).flatMap(([keys, text]) => keys.split(" ").map((key) => ({ policy, key, text })))
  )

  it.effect("gets its advice under its policy, and every option that the advice names exists", () =>
    Effect.gen(function* () {
      const problemsOf = (options) =>
        Effect.match(Policy.make({ name: "a", ...options }), { onSuccess: () => [], onFailure: (e) => e.problems })
      for (const { policy, key, text } of cases) {
        expect(yield* problemsOf({ [policy]: { [key]: 1 } })).toContainEqual({
          option: `${policy}.${key}`,
          message: `is not an option; ${text.replaceAll("`", "")}`
        })
        for (const [, name] of text.matchAll(/`(\w+)[^`]*`/g)) {
          // A stack has the hooks beside its policies.
          const problems = yield* problemsOf(text.includes("the hook") ? { [name]: 1 } : { [policy]: { [name]: 1 } })
          expect(JSON.stringify(problems), `${key}: ${name}`).not.toContain("is not an option")
        }
      }
      expect(cases.length).toBeGreaterThan(50)
    })
  )

  it.effect.each([
    ["rateLimiter: { capacity: 1, window: 1s, timeoutDuration: 1s }", "use maxWait, "],
    ["timeout: { duration: 1s, timeoutDuration: 1s }", "use duration, "],
    ["waitDurationInOpenState: 1s", "use circuitBreaker.recoveryTimeout, "],
    ["retries: 2", "use retry.maxAttempts, which counts the first attempt too"],
    ["hedge: { delay: 1s, retries: 2 }", "choose from delay, "],
    ["retry: { baseConfig: default }", "share settings with a YAML anchor"]
  ])("is understood by where it is: %s", ([text, fix]) =>
    Effect.gen(function* () {
      expect(yield* inPool(text)).toEqual([expect.stringContaining(`is not an option; ${fix}`)])
    })
  )

  it.effect.each([
    ["resilience4j: { retry: {} }", "leave this level out"],
    ["resilience4j.retry.instances: {}", "leave this level out"],
    ["circuitBreakers: { instances: { a: {} } }", "leave out the level instances"]
  ])("in Spring's layout is told which level to drop: %s", ([text, fix]) =>
    Effect.gen(function* () {
      expect(yield* inFile(text)).toEqual([expect.stringContaining(fix)])
    })
  )

  it.effect("in a variable is told the variables to set", () =>
    Effect.gen(function* () {
      const [line] = yield* linesOf(PolicyConfig.retry("a").pipe(withEnv({ RESILIENCE_A_RETRY_WAIT_DURATION: "1s" })))
      expect(line).toContain(
        "use RESILIENCE_A_RETRY_INITIAL_DELAY; for the same wait each time, add RESILIENCE_A_RETRY_BACKOFF=fixed and"
      )
    })
  )

  it.effect("means nothing in a file that has no policies, unless its schema brings advice", () =>
    Effect.gen(function* () {
      const App = Schema.Struct({ workers: Schema.optional(Schema.Number) })
      const Advised = SettingsSchema.withKeyAdvice(App, "Puma", { "max_threads threads": "use workers" })
      expect(withoutPlaces(yield* errorLines("maxRetries: 1\nmaxThreads: 2\nthreads: 3", {}, Advised))).toEqual([
        "maxRetries is not an option; choose from workers",
        "maxThreads is not an option; use workers",
        "threads is not an option; choose from workers. For Puma's threads, use workers"
      ])
    })
  )
})

describe("an unknown key", () => {
  it.each([
    ["maxAtempts", "maxAttempts"],
    ["maxAttmepts", "maxAttempts"],
    ["max_attempt", "maxAttempts"],
    ["mxaDelay", "maxDelay"],
    ["jiter", "jitter"]
  ])("%s is a typo of %s", (typed, meant) =>
    expect(SettingsSchema.suggest(typed, ["maxAttempts", "maxDelay", "jitter"])).toBe(`did you mean ${meant}?`)
  )

  it.each([
    ["minDelay", "maxDelay"],
    ["slowCallRateThreshold", "slowCallThreshold"],
    ["successRate", "failureRate"],
    ["maxQueueWait", "maxQueue"],
    ["db2", "db1"]
  ])("%s is not a typo of %s, which means something else", (typed, other) =>
    expect(SettingsSchema.suggest(typed, [other])).toBe(`choose from ${other}`)
  )

  it.effect.each([
    ["maxAttempts: 2", "it goes elsewhere, as in retry.maxAttempts or hedge.maxAttempts; here, choose from targets, "],
    ["retry.maxAttempts: 2", "a dot does not nest keys, so put the rest under retry"],
    ["circuitBreaker: { failureThreshold: 50% }", "; a share goes in failureRate or slowCallRate"],
    ["circuitBreaker: { failureThreshold: 0.5 }", "; a share goes in failureRate or slowCallRate"]
  ])("or value that belongs elsewhere is told where: %s", ([text, fix]) =>
    Effect.gen(function* () {
      expect(yield* inPool(text)).toEqual([expect.stringContaining(fix)])
    })
  )
})
