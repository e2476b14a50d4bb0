import { describe, expect, it } from "@effect/vitest"
import {
  AdaptiveLimit,
  Bulkhead,
  CircuitBreaker,
  DeadlineExceeded,
  Hedge,
  isRejection,
  KeyedPolicy,
  Overloaded,
  Policy,
  RateLimited,
  RateLimiter,
  ResilienceError,
  ResultCache,
  Retry,
  Timeout
} from "@seawall/core"
import { Duration, Effect, Schema } from "effect"
import { makeBalancer } from "../balancer/support.ts"
import { advance, after, finish, script, start } from "../support/index.ts"

const declined = Effect.fail("declined")
const fine = { classifyError: () => "success" }
const retry = { name: "retry", initialDelay: 0 }

const attemptsOf = Effect.fnUntraced(function* (policy, attempt, options = {}) {
  const { call, startedAt } = script(attempt)
  yield* finish(policy.executeWith(call, options))
  return startedAt.length
})

describe("a Seawall error from a remote service", () => {
  const codec = Schema.toCodecJson(ResilienceError)
  const received = (error) => Schema.decodeSync(codec)(Schema.encodeSync(codec)(error))
  const theirs = { policy: "theirs", message: "No." }
  const limited = received(new RateLimited({ ...theirs, retryAfter: Duration.millis(500) }))

  it.effect.each([new Overloaded(theirs), new DeadlineExceeded({ ...theirs, inherited: true })])(
    "counts against the dependency, unless the classifier says otherwise: $_tag",
    (error) =>
      Effect.gen(function* () {
        const stack = yield* Policy.make({ name: "s", retry: { initialDelay: 0 }, circuitBreaker: {} })
        const call = Effect.fail(received(error))
        expect(yield* attemptsOf(stack, call)).toBe(3)
        expect(yield* attemptsOf(stack, call, fine)).toBe(1)
        expect(yield* stack.circuitBreaker.stats).toMatchObject({ failures: 3, successes: 1 })
      })
  )

  it.effect("is distinguished from the very error that it was encoded from, and both are rejections", () =>
    Effect.gen(function* () {
      const inner = yield* CircuitBreaker.make({ name: "inner" })
      yield* inner.forceOpen
      const error = yield* Effect.flip(inner.execute(Effect.void))
      const policy = yield* Retry.make(retry)
      expect(yield* attemptsOf(policy, Effect.fail(error))).toBe(1)
      expect(yield* attemptsOf(policy, Effect.fail(received(error)))).toBe(3)
      expect([isRejection(error), isRejection(received(error))]).toEqual([true, true])
    })
  )

  it.effect.each([
    [undefined, 500],
    [() => undefined, 500],
    [() => 70, 70]
  ])("delays the retry and pauses the rate limiter by its retryAfter, or by the hook's (%#)", ([retryAfter, wait]) =>
    Effect.gen(function* () {
      const rateLimiter = { capacity: 10, refillRate: 1 }
      const stack = yield* Policy.make({ name: "s", retry: { initialDelay: 0 }, rateLimiter, retryAfter })
      const { call, startedAt } = script(Effect.fail(limited), Effect.void)
      yield* start(stack.execute(call))
      yield* advance(wait - 1)
      expect((yield* stack.rateLimiter.stats).paused).toBe(true)
      yield* advance(1)
      expect(startedAt).toEqual([0, wait])
    })
  )

  it.effect("is classified by a cache's classifier", () =>
    Effect.gen(function* () {
      const options = { name: "c", maxSize: 1, ttl: 10, staleIfError: 1000, classifyError: () => "neutral" }
      const cache = yield* ResultCache.make(options)
      yield* cache.set("key", "stale")
      yield* advance(20)
      expect((yield* finish(Effect.fail(limited).pipe(cache.through("key")))).error).toBe(limited)
    })
  )
})

describe("in a composition", () => {
  it.effect.each([
    ["a stack", Policy.make({ name: "p", ...fine })],
    ["a breaker", CircuitBreaker.make({ name: "p", ...fine })],
    ["an adaptive limit", AdaptiveLimit.make({ name: "p", ...fine })],
    ["a hedge", Hedge.make({ name: "p", delay: 10, ...fine })],
    ["a retry", Retry.make({ name: "p", ...fine })],
    ["a keyed policy", Effect.map(KeyedPolicy.make({ name: "p", maxKeys: 1, ...fine }), (keyed) => keyed.forKey("a"))],
    ["withHooks", Effect.succeed(Policy.withHooks(Policy.compose(), fine))]
  ])("policies with no classifier use that of %s, inside or outside them", ([, make]) =>
    Effect.gen(function* () {
      const settings = { retry: { initialDelay: 0 }, hedge: { delay: 10 }, circuitBreaker: {}, adaptive: {} }
      const stack = yield* Policy.make({ name: "s", ...settings })
      const keyed = (yield* KeyedPolicy.make({ name: "k", maxKeys: 1, ...settings })).forKey("a")
      const { limit } = yield* stack.adaptive.stats
      for (const bare of [stack, keyed]) {
        expect(yield* attemptsOf(Policy.compose(bare, yield* make), declined)).toBe(1)
        expect(yield* attemptsOf(Policy.compose(yield* make, bare), declined)).toBe(1)
      }
      expect(yield* stack.stats).toMatchObject({ circuitBreaker: { successes: 2, failures: 0 }, adaptive: { limit } })
      expect(yield* attemptsOf(keyed, declined)).toBeGreaterThan(1)
    })
  )

  it.effect("a policy keeps its own classifier, and the others take the first, from the nearest composition", () =>
    Effect.gen(function* () {
      const breaker = (classifyError) => CircuitBreaker.make({ name: "b", classifyError })
      const all = yield* Effect.forEach(
        [undefined, () => "success", () => "failure", undefined, () => "failure"],
        breaker
      )
      const [a, b, c, d, e] = all
      yield* finish(Policy.compose(a, b, c, Policy.compose(d, e)).execute(declined))
      expect(yield* Effect.forEach(all, (one) => Effect.map(one.stats, (stats) => stats.failures))).toEqual([
        0, 0, 1, 1, 1
      ])
    })
  )

  it.effect("withHooks replaces no classifier of a policy that it does not wrap", () =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make({ name: "b", classifyError: () => "failure" })
      const policy = Policy.compose(Policy.withHooks(yield* Hedge.make({ name: "h", delay: 10 }), fine), breaker)
      expect(yield* attemptsOf(policy, declined)).toBe(1)
      yield* attemptsOf(policy, declined, fine)
      expect(yield* breaker.stats).toMatchObject({ failures: 1, successes: 1 })
    })
  )

  it.effect("a balancer's classifier serves a stack that has none", () =>
    Effect.gen(function* () {
      const balanced = (yield* makeBalancer("ab", fine)).through(yield* Retry.make(retry))
      const { call, startedAt } = script(declined)
      yield* finish(balanced.execute(() => call))
      expect(startedAt).toHaveLength(1)
    })
  )

  it.effect("a call's hook replaces that of withHooks, unless it is undefined", () =>
    Effect.gen(function* () {
      const policy = Policy.withHooks(yield* Retry.make(retry), fine)
      expect(yield* attemptsOf(policy, declined, { classifyError: undefined })).toBe(1)
      expect(yield* attemptsOf(policy, declined, { classifyError: () => "failure" })).toBe(3)
    })
  )
})

describe("local waiting", () => {
  const hedged = (inner) => Effect.map(Hedge.make({ name: "h", delay: 5 }), (hedge) => Policy.compose(hedge, inner))
  const wrappers = [
    ["nothing", Effect.succeed],
    ["withHooks", (inner) => Effect.succeed(Policy.withHooks(inner, {}))],
    ["a hedge", hedged]
  ]
  const drained = Effect.tap(RateLimiter.make({ name: "r", capacity: 1, refillRate: 10, maxWait: 1000 }), (r) =>
    r.acquire()
  )

  it.effect.each(wrappers)("under %s makes a timeout neutral for a breaker outside", ([, wrap]) =>
    Effect.gen(function* () {
      const pool = yield* Bulkhead.make({ name: "p", maxConcurrent: 1, maxQueue: 9 })
      yield* pool.acquire
      const breaker = yield* CircuitBreaker.make({ name: "b" })
      for (const [runOn, inner] of [
        [false, pool],
        [true, pool],
        [true, yield* drained]
      ]) {
        const timeout = yield* Timeout.make({ name: "t", duration: 10, runOn })
        const { error } = yield* finish(Policy.compose(breaker, timeout, yield* wrap(inner)).execute(Effect.void), 10)
        expect(error._tag).toBe("TimedOut")
      }
      expect((yield* breaker.stats).failures).toBe(0)
    })
  )

  it.effect.each(wrappers)("under %s does not make a call slow for a breaker outside", ([, wrap]) =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make({ name: "b", slowCallDuration: 50, slowCallRate: 1 })
      const { took } = yield* finish(Policy.compose(breaker, yield* wrap(yield* drained)).execute(Effect.sleep(10)))
      expect(took).toBe(110)
      expect(yield* breaker.stats).toMatchObject({ successes: 1, slowCalls: 0 })
    })
  )

  it.effect("of one hedged attempt does not excuse another that hangs", () =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make({ name: "b" })
      const timeout = yield* Timeout.make({ name: "t", duration: 10 })
      const inner = yield* hedged(yield* Bulkhead.make({ name: "p", maxConcurrent: 1, maxQueue: 9 }))
      yield* finish(Policy.compose(breaker, timeout, inner).execute(Effect.never))
      expect((yield* breaker.stats).failures).toBe(1)
    })
  )

  it.effect.each([{ retry: { initialDelay: 0 } }, { hedge: { delay: 100 } }])(
    "of a rejected attempt does not excuse an earlier timeout: %j",
    (again) =>
      Effect.gen(function* () {
        const breaker = yield* CircuitBreaker.make({ name: "b" })
        const stack = yield* Policy.make({
          name: "s",
          ...again,
          rateLimiter: { capacity: 1, refillRate: 1 },
          timeout: 10
        })
        expect((yield* finish(Policy.compose(breaker, stack).execute(after(50, Effect.void)))).error._tag).toBe(
          "TimedOut"
        )
        expect((yield* breaker.stats).failures).toBe(1)
      })
  )
})

describe("repeating a call", () => {
  it.effect.each([
    [{ retry: false }, 1],
    [{ retry: false, hedge: undefined }, 1],
    [{ retry: false, hedge: true }, 2],
    [{ hedge: false }, 3]
  ])("with %j", ([options, attempts]) =>
    Effect.gen(function* () {
      const stack = yield* Policy.make({ name: "s", retry: { initialDelay: 0 }, hedge: { delay: 5000 } })
      expect(yield* attemptsOf(stack, declined, options)).toBe(attempts)
    })
  )

  it.effect.each([
    [{ ratio: 0, minPerSecond: 0 }, 1],
    [false, 200]
  ])("has the default budget again once %j is patched with undefined", ([budget, before]) =>
    Effect.gen(function* () {
      const settings = { name: "s", retry: { initialDelay: 0, maxAttempts: 200 } }
      const attempts = Effect.fnUntraced(function* (stack) {
        const { call, startedAt } = script(declined)
        yield* Effect.exit(stack.execute(call))
        return startedAt.length
      })
      const stack = yield* Policy.make({ ...settings, budget })
      yield* stack.reconfigure({ retry: {} })
      expect(yield* attempts(stack)).toBe(before)
      yield* stack.reconfigure({ budget: undefined })
      expect(yield* attempts(stack)).toBe(yield* attempts(yield* Policy.make(settings)))
    })
  )
})
