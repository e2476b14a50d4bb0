/** An attempt's outcome can be settled after its effect has returned, for every stage that learns from outcomes. */
import { describe, expect, it } from "@effect/vitest"
import { Balancer, Bulkhead, CircuitBreaker, KeyedPolicy, Policy, RetryBudget } from "@seawall/core"
import { Cause, Effect, Exit, Fiber, Scope } from "effect"
import { deferOutcome } from "../../src/internal/pipeline/deferredOutcome.ts"
import { advance, after, finish, script, start, sweepInterruptions } from "../support/index.ts"

const test = (name, body) => it.effect(name, () => Effect.gen(body))
const make = (settings) => Policy.make({ name: "s", ...settings })
const makeBalancer = (ids, options) =>
  Balancer.make({ name: "s", targets: [...ids].map((id) => ({ id, value: id })), ...options })

/** Work that runs `effect`, and returns its value with the function that settles the attempt. */
const open = (effect = Effect.void) => deferOutcome((settle) => Effect.map(effect, (value) => ({ value, settle })))

const outcomes = (policy) => Effect.map(policy.stats, ({ successes, failures }) => [successes, failures])
const active = (policy) => Effect.map(policy.stats, (stats) => stats.active)
const bulkhead = { maxConcurrent: 2 }
const circuitBreaker = { failureThreshold: 1, recoveryTimeout: 1000, probeTimeout: "1 hour" }
const retry = { maxAttempts: 2, initialDelay: 10, jitter: "none" }

const makeHalfOpen = Effect.fnUntraced(function* (settings) {
  const stack = yield* make({ circuitBreaker, ...settings })
  yield* Effect.exit(stack.circuitBreaker.execute(Effect.fail("down")))
  yield* advance(1000)
  return stack
})

describe("a call that returns, and fails later,", () => {
  test("opens the breaker only then, and holds its permit until then", function* () {
    const stack = yield* make({ deadline: 1000, retry, hedge: { delay: 50 }, circuitBreaker, bulkhead, timeout: 100 })
    const { settle } = yield* stack.execute(open())
    yield* advance(5000)
    expect([yield* outcomes(stack.circuitBreaker), yield* active(stack.bulkhead)]).toEqual([[0, 0], 1])
    settle("failure")
    expect([yield* stack.circuitBreaker.state, yield* active(stack.bulkhead)]).toEqual(["open", 0])
  })

  test("lowers the adaptive limit", function* () {
    const stack = yield* make({ adaptive: { algorithm: "aimd", initialLimit: 10, decreaseFactor: 0.5 } })
    const { settle } = yield* stack.execute(open())
    expect(yield* stack.adaptive.stats).toMatchObject({ limit: 10, active: 1 })
    settle("failure")
    expect(yield* stack.adaptive.stats).toMatchObject({ limit: 5, active: 0 })
  })

  test("ejects its target, and reaches the stack and the policies piped around it", function* () {
    const balancer = yield* makeBalancer("ab", { ejection: { failureThreshold: 1 } })
    const [stack, outer] = [yield* make({ circuitBreaker }), yield* make({ circuitBreaker })]
    const { settle } = yield* outer.execute(balancer.through(stack).execute(() => open()))
    const statuses = Effect.map(balancer.stats, ({ targets }) => targets.map(({ status, load }) => `${status} ${load}`))
    expect(yield* statuses).toEqual(["healthy 1", "healthy 0"])
    settle("failure")
    expect(yield* statuses).toEqual(["ejected 0", "healthy 0"])
    for (const { circuitBreaker } of [stack, outer]) expect(yield* outcomes(circuitBreaker)).toEqual([0, 1])
  })

  it.effect.each([
    ["retry", { retry }],
    ["hedge", { hedge: { delay: 50 } }]
  ])("earns no budget for a %s, as one that succeeds does", ([, settings]) =>
    Effect.gen(function* () {
      const budget = yield* RetryBudget.make({ name: "s", ratio: 1, minPerSecond: 0 })
      const stack = yield* make({ ...settings, budget })
      const [broken, whole] = [yield* stack.execute(open()), yield* stack.execute(open())]
      broken.settle("failure")
      expect((yield* budget.stats).available).toBe(0)
      whole.settle("success")
      expect((yield* budget.stats).available).toBe(1)
    })
  )

  test("pauses the rate limiter, if its error has a retry-after hint", function* () {
    const stack = yield* make({ rateLimiter: { capacity: 5, window: 1000 }, retryAfter: (error) => error.wait })
    const { settle } = yield* stack.execute(open())
    settle(Cause.fail({ wait: 500 }))
    expect((yield* stack.rateLimiter.stats).paused).toBe(true)
  })

  test("is seen through a service, a keyed policy and a custom policy", function* () {
    class Api extends Policy.Service()("api", { circuitBreaker }) {}
    const keyed = yield* KeyedPolicy.make({ name: "s", maxKeys: 1, circuitBreaker })
    const breaker = yield* CircuitBreaker.make({ name: "s" })
    const composed = Policy.compose(breaker, { execute: Effect.withSpan("custom") })
    yield* Effect.gen(function* () {
      const { settle } = yield* open().pipe(composed.execute, keyed.forKey("a").execute, Api.execute)
      settle("failure")
      const stacks = [yield* Api, yield* keyed.acquire("a")]
      for (const policy of [breaker, ...stacks.map((stack) => stack.circuitBreaker)]) {
        expect(yield* outcomes(policy)).toEqual([0, 1])
      }
    }).pipe(Effect.provide(Api.layer))
  })
})

describe("a probe", () => {
  it.effect.each([
    ["success", "closed"],
    ["failure", "open"],
    ["neutral", "halfOpen"]
  ])("stays in flight until it is settled, and a %s leaves the breaker %s", ([outcome, state]) =>
    Effect.gen(function* () {
      const stack = yield* makeHalfOpen()
      const { settle } = yield* stack.execute(open())
      expect(yield* Effect.flip(stack.execute(Effect.void))).toMatchObject({ _tag: "CircuitOpen", state: "halfOpen" })
      settle(outcome)
      expect(yield* stack.circuitBreaker.state).toBe(state)
      expect(Exit.isSuccess(yield* Effect.exit(stack.execute(Effect.void)))).toBe(outcome !== "failure")
    })
  )
})

describe("latency is the time to return, and is recorded on settlement,", () => {
  test("by a breaker", function* () {
    const stack = yield* make({ circuitBreaker: { slowCallRate: 1, slowCallDuration: 100 } })
    const slowCalls = Effect.map(stack.circuitBreaker.stats, (stats) => stats.slowCalls)
    const quick = yield* stack.execute(open())
    const { value: slow } = yield* finish(stack.execute(open(Effect.sleep(200))))
    quick.settle("success")
    expect(yield* slowCalls).toBe(0)
    slow.settle("success")
    expect(yield* slowCalls).toBe(1)
  })

  test("by an adaptive limit", function* () {
    const stack = yield* make({ adaptive: { algorithm: "aimd", initialLimit: 1, latencyThreshold: 100 } })
    const limit = Effect.map(stack.adaptive.stats, (stats) => stats.limit)
    const quick = yield* stack.execute(open())
    yield* advance(5000)
    quick.settle("success")
    const { value: slow } = yield* finish(stack.execute(open(Effect.sleep(200))))
    expect(yield* limit).toBe(2)
    slow.settle("success")
    expect(yield* limit).toBe(1)
  })
})

describe("a settlement", () => {
  test("counts once, whether it comes early, twice, or for an attempt that failed", function* () {
    const stack = yield* make({ circuitBreaker: {}, bulkhead })
    const early = yield* stack.execute(deferOutcome((settle) => Effect.sync(() => (settle("failure"), settle))))
    early("success")
    const failed = yield* Effect.flip(stack.execute(deferOutcome(Effect.fail)))
    failed("success")
    expect([yield* outcomes(stack.circuitBreaker), yield* active(stack.bulkhead)]).toEqual([[0, 2], 0])
  })

  test("does not delay or repeat the failure of a value that is classified as one", function* () {
    const stack = yield* make({ circuitBreaker: {}, bulkhead, classifyResult: () => "failure" })
    const { settle } = yield* stack.execute(open())
    expect([yield* outcomes(stack.circuitBreaker), yield* active(stack.bulkhead)]).toEqual([[0, 1], 1])
    settle("failure")
    expect([yield* outcomes(stack.circuitBreaker), yield* active(stack.bulkhead)]).toEqual([[0, 1], 0])
  })

  it.effect.each([
    ["an error", Cause.fail("reset"), [0, 1]],
    ["an error that is classified as a success", Cause.fail("not found"), [1, 0]],
    ["a defect", Cause.die("bug"), [0, 1]],
    ["an interruption", Cause.interrupt(), [0, 0]]
  ])("with %s is classified as the attempt's own would be", ([, cause, expected]) =>
    Effect.gen(function* () {
      const classifyError = (error) => (error === "not found" ? "success" : undefined)
      const stack = yield* make({ circuitBreaker, timeout: 100, classifyError })
      const { settle } = yield* stack.execute(open())
      yield* advance(1000)
      settle(cause)
      expect(yield* outcomes(stack.circuitBreaker)).toEqual(expected)
    })
  )

  test("whose classifier throws still frees the probe slot and the permit", function* () {
    const classifyError = (error) => error.missing.property
    const stack = yield* makeHalfOpen({
      adaptive: {},
      classifyError: (e) => (e === "down" ? "failure" : classifyError(e))
    })
    const { settle } = yield* stack.execute(open())
    expect(() => settle(Cause.fail("reset"))).toThrow(TypeError)
    expect([yield* active(stack.adaptive), yield* stack.execute(Effect.succeed("ok"))]).toEqual([0, "ok"])
  })
})

describe("an outcome is neutral, and a later settlement is ignored,", () => {
  test("when its scope closes", function* () {
    const stack = yield* makeHalfOpen({ bulkhead })
    const { settle } = yield* Effect.scoped(stack.execute(open()))
    settle("failure")
    expect([yield* outcomes(stack.circuitBreaker), yield* active(stack.bulkhead)]).toEqual([[0, 1], 0])
    expect(yield* stack.execute(Effect.succeed("probe"))).toBe("probe")
  })

  /** Runs the attempts on targets a and b. It settles the first as a failure, and then the second as a success. */
  const dropFirst = Effect.fnUntraced(function* (settings, ...attempts) {
    const stack = yield* make({ circuitBreaker: {}, bulkhead, ...settings })
    const balancer = yield* makeBalancer("ab")
    const { call } = script(...attempts)
    const settles = []
    const work = deferOutcome((settle) => Effect.suspend(() => (settles.push(settle), call)))
    const { value } = yield* finish(balancer.through(stack).execute(() => work))
    const held = [yield* active(stack.bulkhead), yield* active(balancer)]
    settles[0]("failure")
    settles[1]("success")
    const { targets } = yield* balancer.stats
    const byTarget = targets.map(({ successes, failures, load }) => [successes, failures, load])
    expect({ value, held, byTarget }).toEqual({
      value: "second",
      held: [1, 1],
      byTarget: [
        [0, 0, 0],
        [1, 0, 0]
      ]
    })
    return yield* outcomes(stack.circuitBreaker)
  })
  const [first, second] = [Effect.succeed("first"), Effect.succeed("second")]

  test("when its value is retried", function* () {
    expect(yield* dropFirst({ retry, shouldRetryResult: (value) => value === "first" }, first, second)).toEqual([1, 0])
  })

  test("when it is interrupted as a hedge's loser", function* () {
    expect(yield* dropFirst({ hedge: { delay: 50 } }, Effect.never, second)).toEqual([1, 0])
  })

  test("when it returns after losing a hedge", function* () {
    const late = Effect.uninterruptible(after(500, first))
    expect(yield* dropFirst({ hedge: { delay: 50 } }, late, second)).toEqual([1, 0])
  })

  it.effect.each([
    ["before", 150, 80],
    ["after", 500, 0]
  ])("when it times out, runs on, and returns %s its retry", ([, firstTakes, secondTakes]) =>
    Effect.gen(function* () {
      const settings = { retry, timeout: { duration: 100, runOn: true } }
      // The breaker's one failure is the timeout.
      expect(yield* dropFirst(settings, after(firstTakes, first), after(secondTakes, second))).toEqual([1, 1])
    })
  )

  test("when its caller is interrupted, though the scope stays open", function* () {
    const stack = yield* makeHalfOpen({ bulkhead })
    yield* Fiber.interrupt(yield* start(stack.execute(open(Effect.never))))
    expect([yield* active(stack.bulkhead), yield* stack.execute(Effect.succeed("probe"))]).toEqual([0, "probe"])
  })
})

test("timed-out work that runs on, and then fails, does not settle the outcome of its retry", function* () {
  const stack = yield* make({ retry, circuitBreaker: {}, timeout: { duration: 100, runOn: true } })
  const { call } = script(after(500, Effect.fail("late")), Effect.void)
  const { value } = yield* finish(stack.execute(open(call)))
  value.settle("success")
  expect(yield* outcomes(stack.circuitBreaker)).toEqual([1, 1])
})

test("judgeLater defers for the balancer alone, and retain for no policy", function* () {
  const stack = yield* make({ circuitBreaker, bulkhead })
  const balancer = yield* makeBalancer("a")
  const judge = yield* balancer.through(stack).execute(() => Effect.andThen(Bulkhead.retain, Balancer.judgeLater))
  judge("failure")
  expect([yield* outcomes(stack.circuitBreaker), yield* outcomes(balancer), yield* active(stack.bulkhead)]).toEqual([
    [1, 0],
    [0, 1],
    1
  ])
})

it.effect(
  "an interruption at any step leaves no permit, load or probe slot, and records at most one outcome",
  () =>
    sweepInterruptions(
      Effect.gen(function* () {
        const stack = yield* makeHalfOpen({
          retry,
          hedge: { delay: 10 },
          circuitBreaker: { ...circuitBreaker, maxProbes: 2, successThreshold: 10 },
          adaptive: {},
          timeout: 100
        })
        const balancer = yield* makeBalancer("ab")
        const scope = yield* Scope.make()
        const { call } = script(Effect.sleep(30), Effect.sleep(10))
        const opened = balancer.through(stack).execute(() => open(call))
        return {
          call: Effect.flatMap(opened, ({ settle }) =>
            after(
              10,
              Effect.sync(() => settle("success"))
            )
          ).pipe(Scope.provide(scope)),
          check: Effect.fnUntraced(function* (where, exit) {
            // A call that was not interrupted needs no help from its scope.
            if (Exit.isFailure(exit)) yield* Scope.close(scope, Exit.void)
            expect([yield* active(stack.adaptive), yield* active(balancer)], where).toEqual([0, 0])
            const [successes, failures] = yield* outcomes(balancer)
            expect(failures, where).toBe(0)
            expect(Exit.isSuccess(exit) ? [1] : [0, 1], where).toContain(successes)
            expect(yield* outcomes(stack.circuitBreaker), where).toEqual([successes, 1])
            const probe = Effect.exit(stack.circuitBreaker.execute(open()))
            expect([yield* probe, yield* probe, yield* probe].map(Exit.isSuccess), where).toEqual([true, true, false])
          })
        }
      })
    ),
  60_000
)
