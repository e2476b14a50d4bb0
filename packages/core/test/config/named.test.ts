import { describe, expect, it } from "@effect/vitest"
import { InvalidConfig, Policy, RetryBudget } from "@seawall/core"
import { PolicyConfig } from "@seawall/core/config"
import { ConfigProvider, Context, Duration, Effect, Layer, Logger } from "effect"
import { writeFileSync } from "node:fs"
import { join } from "node:path"
import { advance, finish, script } from "../support/index.ts"
import { linesOf, scratchFolder, withEnv } from "./support.ts"

/** Runs an effect with a file, if one is given, and with these variables only. */
const given = (file, env, effect) =>
  effect.pipe(
    Effect.provide(file === undefined ? Layer.empty : PolicyConfig.layerContent(file, { source: "app.yaml" })),
    withEnv(env)
  )

const build = (Service) => Effect.map(Layer.build(Service.layerConfig), Context.get(Service))

const failuresToOpen = Effect.fnUntraced(function* (breaker) {
  let failures = 0
  for (; failures < 100 && (yield* breaker.state) === "closed"; failures++) {
    yield* Effect.ignore(breaker.execute(Effect.fail("down")))
  }
  return failures
})

const permitsOf = Effect.fnUntraced(function* (limiter) {
  let permits = 0
  while (permits < 1000 && (yield* Effect.isSuccess(limiter.execute(Effect.void)))) permits++
  return permits
})

const attemptsOf = Effect.fnUntraced(function* (policy) {
  const { call, startedAt } = script(Effect.fail("down"))
  yield* finish(policy.execute(call))
  return startedAt.length
})

const waitOf = (policy) => Effect.map(finish(policy.execute(Effect.never)), ({ took }) => took)

class Payments extends Policy.Service()("payments", {
  circuitBreaker: { failureThreshold: 2 },
  rateLimiter: { capacity: 20, refillRate: 1 },
  timeout: Duration.seconds(1)
}) {}

describe("named policies", () => {
  it.effect("come from a file as it stands", () =>
    Effect.gen(function* () {
      const path = join(yield* scratchFolder, "resilience.yaml")
      writeFileSync(
        path,
        `circuit_breakers:
  database:
    failure_threshold: 4
    success_threshold: 2
    recovery_timeout: 20s
rate_limiters:
  api:
    strategy: token_bucket
    capacity: 100
    refill_rate: 10.0
retry_policies:
  default:
    max_attempts: 5
    initial_delay: 100ms
`
      )
      const [breaker, limiter, retry] = yield* Effect.all([
        PolicyConfig.circuitBreaker("database"),
        PolicyConfig.rateLimiter("api"),
        PolicyConfig.retry("default")
      ]).pipe(Effect.provide(PolicyConfig.layerFile(path)), withEnv({}))
      expect([yield* failuresToOpen(breaker), yield* permitsOf(limiter)]).toEqual([4, 100])
      yield* advance("1 second")
      expect([yield* breaker.state, yield* permitsOf(limiter)]).toEqual(["open", 10])
      yield* advance("19 seconds")
      expect([yield* breaker.state, yield* attemptsOf(retry)]).toEqual(["halfOpen", 5])
    })
  )

  it.effect("are there for every kind", () =>
    given(
      `
bulkheads: { a: { max_concurrent: 7 } }
adaptive_limits: { b: { initial_limit: 8 } }
deadlines: { c: 2s }
timeouts: { d: 3s, e: { duration: 4s } }
hedge_policies: { f: { delay: 1s, max_attempts: 4 } }
chaos_policies: { g: { enabled: yes, error_rate: 1 } }
retry_budgets: { h: { min_per_second: 3, window: 2s } }`,
      {},
      Effect.gen(function* () {
        expect((yield* (yield* PolicyConfig.bulkhead("a")).stats).capacity).toBe(7)
        expect((yield* (yield* PolicyConfig.adaptiveLimit("b")).stats).limit).toBe(8)
        expect(yield* waitOf(yield* PolicyConfig.deadline("c"))).toBe(2000)
        expect(yield* waitOf(yield* PolicyConfig.timeout("d"))).toBe(3000)
        expect(yield* waitOf(yield* PolicyConfig.timeout("e"))).toBe(4000)
        expect(yield* attemptsOf(yield* PolicyConfig.hedge("f"))).toBe(4)
        expect((yield* Effect.flip((yield* PolicyConfig.chaos("g")).execute(Effect.void)))._tag).toBe("InjectedFault")
        expect((yield* (yield* PolicyConfig.retryBudget("h")).stats).available).toBe(6)
      }).pipe(Effect.provide(Logger.layer([])))
    )
  )

  it.effect("take required options from any source, and hooks from code", () =>
    Effect.gen(function* () {
      const file = "rate_limiters: { api: { capacity: 3 } }\nretry_policies: { api: { max_attempts: 9 } }"
      expect(yield* permitsOf(yield* given(file, {}, PolicyConfig.rateLimiter("api", { refillRate: 1 })))).toBe(3)
      const env = { RESILIENCE_API_RATE_LIMITER_WINDOW: "1s" }
      expect(yield* permitsOf(yield* given(file, env, PolicyConfig.rateLimiter("api")))).toBe(3)
      expect(
        yield* attemptsOf(yield* given(file, {}, PolicyConfig.retry("api", { shouldRetryError: () => false })))
      ).toBe(1)
      expect(yield* linesOf(given(file, {}, PolicyConfig.rateLimiter("api")))).toEqual([
        "app.yaml:1:18: rate_limiters.api is not usable as it stands: refillRate is required by the tokenBucket strategy"
      ])
    })
  )

  it.effect("that nobody has described are an error, unless code provides defaults", () =>
    Effect.gen(function* () {
      const file = "circuit_breakers: { database: }"
      const env = { RESILIENCE_CIRCUIT_BREAKER_THRESHOLD: "7" }
      expect(yield* linesOf(given(file, env, PolicyConfig.circuitBreaker("databse")))).toEqual([
        'app.yaml: there is no circuit breaker policy named "databse"; did you mean "database"?'
      ])
      expect(yield* linesOf(given(undefined, {}, PolicyConfig.stack("constructor")))).toEqual([
        'environment: there is no stack named "constructor"; provide PolicyConfig.layerFile, set RESILIENCE_CONSTRUCTOR_ variables, or give defaults in code'
      ])
      expect(yield* failuresToOpen(yield* given(file, {}, PolicyConfig.circuitBreaker("other", {})))).toBe(5)
      expect(yield* failuresToOpen(yield* given(undefined, env, PolicyConfig.circuitBreaker("other")))).toBe(7)
    })
  )

  it.effect("are checked when the file is read, used or not", () =>
    Effect.gen(function* () {
      const file =
        "circuit_breaker:\n  a: { failure_threshold: 0 }\nstacks:\n  b: { retry: { max_delay: 5 }, timeout: soon }"
      expect(yield* linesOf(given(file, {}, Effect.void))).toEqual([
        "app.yaml:1:1: circuit_breaker is not an option; did you mean circuit_breakers?",
        "app.yaml:2:8: circuit_breaker.a.failure_threshold must be a whole number of at least 1, not 0",
        "app.yaml:4:17: stacks.b.retry.max_delay has no unit; write 5ms or 5s",
        'app.yaml:4:33: stacks.b.timeout must be a duration above zero, such as 500ms or 2 seconds, not "soon"'
      ])
    })
  )
})

describe("a named stack", () => {
  it.effect("has the policies that any source names", () =>
    Effect.gen(function* () {
      const file = "stacks: { search: { timeout: 1s } }\ncircuit_breakers: { search: }"
      const env = {
        RESILIENCE_SEARCH_BULKHEAD_MAX_CONCURRENT: "3",
        RESILIENCE_CIRCUIT_BREAKER_THRESHOLD: "7",
        RESILIENCE_RATE_LIMIT_CAPACITY: "1"
      }
      const stack = yield* given(file, env, PolicyConfig.stack("search", { retry: {} }))
      expect(Object.keys(yield* stack.stats)).toEqual(["retry", "circuitBreaker", "bulkhead", "timeout"])
      expect(yield* failuresToOpen(stack.circuitBreaker)).toBe(7)
    })
  )

  it.effect("merges options at every depth", () =>
    Effect.gen(function* () {
      const file = "stacks: { a: { retry: { budget: { window: 2s } } } }"
      const defaults = { retry: { maxAttempts: 50, initialDelay: 0, budget: { ratio: 0 } } }
      const stack = yield* given(
        file,
        { RESILIENCE_A_RETRY_BUDGET_MIN_PER_SECOND: "3" },
        PolicyConfig.stack("a", defaults)
      )
      const { call, startedAt } = script(Effect.fail("down"))
      yield* Effect.ignore(stack.execute(call))
      expect(startedAt).toHaveLength(1 + 2 * 3)
    })
  )
})

describe("layerConfig", () => {
  const section = "circuit_breakers: { payments: { failure_threshold: 4 } }"
  const both = `stacks: { payments: { circuit_breaker: { failure_threshold: 5 } } }\n${section}`
  const general = { RESILIENCE_CIRCUIT_BREAKER_THRESHOLD: "3" }
  const own = { ...general, RESILIENCE_PAYMENTS_CIRCUIT_BREAKER_FAILURE_THRESHOLD: "6" }

  it.effect.each([
    { winner: "code", file: undefined, env: {}, threshold: 2 },
    { winner: "the general variable", file: undefined, env: general, threshold: 3 },
    { winner: "the policy's map", file: section, env: general, threshold: 4 },
    { winner: "the stack's entry", file: both, env: general, threshold: 5 },
    { winner: "the name's own variable", file: both, env: own, threshold: 6 }
  ])("lets $winner win over what ranks below it", ({ file, env, threshold }) =>
    Effect.gen(function* () {
      expect(yield* failuresToOpen((yield* given(file, env, build(Payments))).circuitBreaker)).toBe(threshold)
    })
  )

  it.effect("is a layer like any other, and leaves the plain layer as declared", () =>
    Effect.gen(function* () {
      const file = PolicyConfig.layerContent("stacks: { payments: { timeout: 5s } }", { source: "app.yaml" })
      const wait = (layer) => waitOf(Payments).pipe(Effect.provide(Layer.provide(layer, file)), withEnv({}))
      expect([yield* wait(Payments.layerConfig), yield* wait(Payments.layer)]).toEqual([5000, 1000])
    })
  )

  it.effect("keeps what no source changes", () =>
    Effect.gen(function* () {
      const file =
        "stacks: { payments: { timeout: { max_duration: 9s }, circuit_breaker: { failure_threshold: '${N:-}' } } }"
      const stack = yield* given(file, { RESILIENCE_RATE_LIMIT_CAPACITY: "8" }, build(Payments))
      expect(yield* permitsOf(stack.rateLimiter)).toBe(8)
      expect([yield* waitOf(stack.timeout), yield* failuresToOpen(stack.circuitBreaker)]).toEqual([1000, 2])
    })
  )

  it.effect("rejects to add a policy, from any source", () =>
    Effect.gen(function* () {
      const file = "stacks:\n  payments:\n    retry: { max_attempts: 2 }\nbulkheads:\n  payments: { max_concurrent: 1 }"
      const error = yield* Effect.flip(given(file, { RESILIENCE_PAYMENTS_CHAOS_ENABLED: "true" }, build(Payments)))
      const why = 'is not one of the policies that code declares for "payments" (circuitBreaker, rateLimiter, timeout)'
      expect(error).toBeInstanceOf(InvalidConfig)
      expect(error.message.split("\n")).toEqual([
        `app.yaml:3:5: stacks.payments.retry ${why}; declare retry there, or remove this`,
        `app.yaml:5:3: bulkheads.payments ${why}; declare bulkhead there, or remove this`,
        `environment: RESILIENCE_PAYMENTS_CHAOS_ENABLED ${why}; declare chaos there, or remove this`
      ])
    })
  )

  it.effect("rejects to remove a policy", () =>
    Effect.gen(function* () {
      class Slow extends Policy.Service()("slow", { deadline: "1s" }) {}
      expect(yield* linesOf(given("stacks: { slow: { deadline: null } }", {}, build(Slow)))).toEqual([
        "app.yaml:1:19: stacks.slow.deadline cannot be removed, because code declares it; give it a value"
      ])
    })
  )

  it.effect("says where sources clash, and lets null clear an option from code", () =>
    Effect.gen(function* () {
      const file = "rate_limiters:\n  payments:\n    strategy: fixed_window\n    window: 1s\n"
      expect(yield* linesOf(given(file, {}, build(Payments)))).toEqual([
        "app.yaml:2:3: rate_limiters.payments is not usable as it stands: refillRate has no effect with the fixedWindow strategy; code sets refillRate, so give it another value, or null"
      ])
      for (const [text, env] of [
        [`${file}    refill_rate: null`, {}],
        [file, { RESILIENCE_PAYMENTS_RATE_LIMITER_REFILL_RATE: "null" }]
      ]) {
        const { rateLimiter } = yield* given(text, env, build(Payments))
        yield* permitsOf(rateLimiter)
        yield* advance("1 second")
        expect(yield* permitsOf(rateLimiter)).toBe(20)
      }
    })
  )

  it.effect("blames code for code's own errors", () =>
    Effect.gen(function* () {
      class Broken extends Policy.Service()("broken", { bulkhead: { maxConcurrent: 0 }, timeout: "1s" }) {}
      expect(yield* linesOf(given("bulkheads: { broken: { max_queue: 1 } }", {}, build(Broken)))).toEqual([
        "code: broken.bulkhead.maxConcurrent must be a whole number of at least 1, not 0"
      ])
    })
  )

  it.effect("keeps a shared budget shared", () =>
    Effect.gen(function* () {
      const budget = yield* RetryBudget.make({ name: "all" })
      const Shared = Context.Service("Shared")
      class Orders extends Policy.Service()("orders", { retry: {}, budget: Shared }) {}
      const orders = Effect.provideService(build(Orders), Shared, budget)
      yield* attemptsOf(yield* given("retry_policies: { orders: { max_attempts: 4 } }", {}, orders))
      expect((yield* budget.stats).granted).toBe(3)
      expect(yield* linesOf(given(undefined, { RESILIENCE_ORDERS_BUDGET_RATIO: "1" }, orders))).toEqual([
        'environment: RESILIENCE_ORDERS_BUDGET_RATIO cannot be set here, because code gives the shared budget "all"; set it under that name'
      ])
    })
  )

  it.effect("warns of a name in the file that is nearly its own", () =>
    Effect.gen(function* () {
      const warnings = []
      const logged = Effect.provide(
        build(Payments),
        Logger.layer([Logger.make(({ message }) => warnings.push(...message))])
      )
      yield* given("stacks: { orders: { timeout: 2s } }", {}, logged)
      yield* given("stacks: { paymnets: { timeout: 2s } }", {}, logged)
      yield* given("timeouts: { payments: 2s }\nrate_limiters: { paymnets: { capacity: 1 } }", {}, logged)
      yield* given("timeouts: { payments: 2s, payments2: 3s }", {}, logged)
      expect(warnings).toEqual([
        'app.yaml has no settings for "payments", but has some for "paymnets". If that is a slip, rename it.',
        'app.yaml has settings for "paymnets" that it lacks for "payments". If that is a slip, rename it.'
      ])
    })
  )
})

describe("variables", () => {
  it.effect.each(["card-api.v2", "cardApiV2", "Card API v2"])("go by the words of the name %s", (name) =>
    Effect.gen(function* () {
      const env = { RESILIENCE_CARD_API_V2_TIMEOUT: ' "1m30s"\r' }
      expect(yield* waitOf(yield* given(undefined, env, PolicyConfig.timeout(name)))).toBe(90_000)
    })
  )

  it.effect("with bad values are all reported", () =>
    Effect.gen(function* () {
      const env = { RESILIENCE_RATE_LIMIT_CAPACITY: "lots", RESILIENCE_PAYMENTS_TIMEOUT: "500" }
      expect(yield* linesOf(given(undefined, env, build(Payments)))).toEqual([
        "environment: RESILIENCE_RATE_LIMIT_CAPACITY must be a whole number of at least 1, not the value given",
        "environment: RESILIENCE_PAYMENTS_TIMEOUT has no unit; add one, such as ms or s, to the value given"
      ])
    })
  )

  it.effect.each([
    ["PAYMENTS_TIMOUT", "did you mean RESILIENCE_PAYMENTS_TIMEOUT?"],
    ["PAYMENTS_RATE_LIMIT_CAPACITY", "did you mean RESILIENCE_PAYMENTS_RATE_LIMITER_CAPACITY?"],
    ["PAYMENTS_CIRCUT_BREAKER_RECOVERY_TIMEOUT", "did you mean RESILIENCE_PAYMENTS_CIRCUIT_BREAKER_RECOVERY_TIMEOUT?"],
    ["PAYMENTS_CIRCUIT_BREAKER_TIMEOUT", "after RESILIENCE_PAYMENTS_ choose from CIRCUIT_BREAKER_FAILURE_THRESHOLD, "],
    ["PAYMENTS_COLOUR", "write RESILIENCE_PAYMENTS_<POLICY>_<OPTION>"],
    ["CIRCUIT_BREAKER_TRESHOLD", "did you mean RESILIENCE_CIRCUIT_BREAKER_THRESHOLD?"],
    ["CIRCUIT_BREAKER_TIMEOUT", "setting; options go by name"],
    ["CIRCUIT_BREAKER_RECOVERY_TIMEOUT", "setting; options go by name"],
    ["RATE_LIMITER_CAPACITY", "did you mean RESILIENCE_RATE_LIMIT_CAPACITY?"]
  ])("that are misspelt are reported: %s", ([rest, fix]) =>
    Effect.gen(function* () {
      const [line, ...others] = yield* linesOf(given(undefined, { [`RESILIENCE_${rest}`]: "1" }, build(Payments)))
      expect(line).toContain(`environment: RESILIENCE_${rest} is not a setting; `)
      expect(line).toContain(fix)
      expect(others).toEqual([])
    })
  )

  it.effect("of other names, and empty ones, are left alone", () =>
    Effect.gen(function* () {
      const env = {
        RESILIENCE_PAYMENTS_EU_RETRY_MAX_ATTEMPTS: "2",
        RESILIENCE_PAYMENTS_EU_TIMEOUT: "9s",
        RESILIENCE_PAYMENTSX_TIMOUT: "9s",
        RESILIENCE_SERVICE_HOST: "a",
        RESILIENCE_PAYMENTS_TIMEOUT: ""
      }
      expect(yield* waitOf(yield* given(undefined, env, build(Payments)))).toBe(1000)
    })
  )

  it.effect.each([
    { form: "whole names", provider: (rest) => ConfigProvider.fromUnknown({ [`RESILIENCE_PAYMENTS_${rest}`]: "2s" }) },
    {
      form: "a prefix",
      provider: (rest) =>
        ConfigProvider.nested(ConfigProvider.fromEnv({ env: { [`APP_RESILIENCE_PAYMENTS_${rest}`]: "2s" } }), "APP")
    }
  ])("come from a ConfigProvider with $form", ({ provider }) =>
    Effect.gen(function* () {
      const from = (rest) => Effect.provide(build(Payments), ConfigProvider.layer(provider(rest)))
      expect(yield* waitOf(yield* from("TIMEOUT"))).toBe(2000)
      expect((yield* linesOf(from("TIMOUT")))[0]).toContain("did you mean RESILIENCE_PAYMENTS_TIMEOUT?")
    })
  )
})
