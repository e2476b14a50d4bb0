/** A reloadable stack gains and loses policies, and keeps the state of those that stay. */
import { describe, expect, it } from "@effect/vitest"
import { Balancer, Policy, RetryBudget, Telemetry } from "@seawall/core"
import { Duration, Effect, Exit, Fiber, Scope } from "effect"
import { CurrentBackend } from "../../src/internal/distributed/backend.ts"
import {
  advance,
  after,
  collect,
  defectOf,
  finish,
  script,
  settle,
  start,
  sweepInterruptions
} from "../support/index.ts"

const test = (name, body) => it.effect(name, () => Effect.provide(Effect.gen(body), Telemetry.layerIsolated))
const make = (options) => Policy.makeReloadable({ name: "s", ...options })
const reload = (stack, settings) => Effect.scoped(Effect.flatten(stack.prepare(settings)))

/** The kinds of the policies that are open. */
const open = Effect.andThen(
  settle,
  Effect.map(Telemetry.snapshot, (entries) => entries.map(({ kind }) => kind).sort())
)
const down = Effect.fail("down")
const retry = { maxAttempts: 3, initialDelay: 10, jitter: "none" }

describe("a reload", () => {
  test("adds and removes policies, and keeps the state of those that stay", function* () {
    const stack = yield* make({ circuitBreaker: { failureThreshold: 2 }, timeout: 100 })
    expect((yield* finish(stack.execute(Effect.never))).error._tag).toBe("TimedOut")
    yield* reload(stack, { circuitBreaker: { failureThreshold: 2 }, bulkhead: { maxConcurrent: 1 } })
    expect(yield* finish(stack.execute(after(500, down)), 500)).toMatchObject({ error: "down", took: 500 })
    expect(yield* stack.stats).toEqual({
      circuitBreaker: expect.objectContaining({ state: "open", failures: 2 }),
      bulkhead: expect.objectContaining({ admitted: 1 })
    })
    expect([stack.timeout, yield* stack.circuitBreaker.state]).toEqual([undefined, "open"])
    expect(yield* open).toEqual(["bulkhead", "circuitBreaker"])
  })

  test("puts a new policy in its standard place", function* () {
    const stack = yield* make({ timeout: 100 })
    yield* reload(stack, { timeout: { duration: 100 }, retry, deadline: 250 })
    const { call, startedAt } = script(Effect.never)
    expect(yield* finish(stack.execute(call))).toMatchObject({ error: { _tag: "DeadlineExceeded" }, took: 250 })
    expect(startedAt).toEqual([0, 110, 230])
  })

  test("returns a setting that is left out to its default, even one set through the policy itself", function* () {
    const stack = yield* make({ circuitBreaker: { recoveryTimeout: 10 } })
    yield* stack.circuitBreaker.reconfigure({ failureThreshold: 1 })
    yield* reload(stack, { circuitBreaker: {} })
    for (let count = 0; count < 5; count++) expect(yield* Effect.flip(stack.execute(down))).toBe("down")
    yield* advance(29_000)
    expect(yield* stack.circuitBreaker.state).toBe("open")
  })

  test("leaves alone a policy whose settings are equal, since a shared limiter would forget its estimate", function* () {
    const windows = []
    const limiter = {
      reconfigure: ({ window }) => windows.push(Duration.toMillis(window)),
      pausedFor: () => 0,
      close() {}
    }
    const backend = { limiters: () => Effect.succeed(() => limiter) }
    const limited = (seconds) => ({ rateLimiter: { capacity: 1, window: Duration.seconds(seconds) } })
    const stack = yield* Effect.provideService(make(limited(1)), CurrentBackend, backend)
    for (const seconds of [1, 2, 2]) yield* reload(stack, limited(seconds))
    expect(windows).toEqual([2000])
  })

  test("starts afresh a policy that was removed and comes back", function* () {
    const settings = { circuitBreaker: { failureThreshold: 1 } }
    const stack = yield* make(settings)
    yield* Effect.exit(stack.execute(down))
    yield* reload(stack, {})
    expect([yield* stack.execute(Effect.succeed(1)), yield* stack.stats]).toEqual([1, {}])
    yield* reload(stack, settings)
    expect(yield* stack.circuitBreaker.state).toBe("closed")
  })

  test("lets calls in flight finish under a removed policy, and then closes it", function* () {
    const stack = yield* make({ bulkhead: { maxConcurrent: 1, maxQueue: 1 } })
    const { call, startedAt } = script(after(100, Effect.succeed("ok")))
    const calls = [yield* start(stack.execute(call)), yield* start(stack.execute(call))]
    yield* reload(stack, {})
    expect([yield* stack.execute(Effect.succeed("new")), yield* open]).toEqual(["new", ["bulkhead"]])
    expect((yield* finish(Fiber.joinAll(calls))).value).toEqual(["ok", "ok"])
    expect([startedAt, yield* open]).toEqual([[0, 100], []])
  })

  test("keeps the hooks, the event stream, and compositions that were made before it", function* () {
    const released = []
    const stack = yield* make({
      classifyResult: (status) => (status === 503 ? "failure" : "success"),
      release: (status) => Effect.sync(() => released.push(status))
    })
    const balancer = yield* Balancer.make({ name: "s", targets: ["a", "b"].map((id) => ({ id, value: id })) })
    const balanced = balancer.through(stack)
    const call = balanced.execute((id) => Effect.succeed(id === "a" ? 503 : 200))
    const events = yield* collect(stack.events)
    expect([yield* call, yield* call]).toEqual([503, 200])
    yield* reload(stack, { retry })
    expect((yield* finish(call)).value).toBe(200)
    expect([released, events.map(({ _tag, policy }) => [_tag, policy])]).toEqual([[503], [["RetryScheduled", "s"]]])
    expect(yield* balancer.stats).toMatchObject({ failures: 2 })
  })
})

describe("prepare", () => {
  test("changes nothing before the commit, and closes what it made if there is none", function* () {
    const stack = yield* make({ bulkhead: { maxConcurrent: 1 } })
    const scope = yield* Scope.make()
    const commit = yield* Scope.provide(stack.prepare({ bulkhead: { maxConcurrent: 5 }, timeout: 10 }), scope)
    expect((yield* finish(stack.execute(after(100, Effect.succeed("ok"))))).value).toBe("ok")
    yield* Scope.close(scope, Exit.void)
    expect(defectOf(yield* Effect.exit(commit)).message).toMatch(/"s" must be committed before the scope/)
    expect([(yield* stack.bulkhead.stats).capacity, yield* open]).toEqual([1, ["bulkhead"]])
  })

  test("fails with every problem in invalid settings, and makes nothing", function* () {
    const stack = yield* make({})
    const error = yield* Effect.flip(stack.prepare({ timeout: 10, bulkhead: { maxConcurrent: 0 }, retries: {} }))
    expect(error).toMatchObject({ _tag: "InvalidOptions", policy: "s" })
    expect(error.problems.map(({ option }) => option).sort()).toEqual(["bulkhead.maxConcurrent", "retries"])
    expect(yield* open).toEqual([])
  })

  test("can overlap with another, and the last commit wins", function* () {
    const stack = yield* make({ bulkhead: { maxConcurrent: 1 } })
    yield* Effect.scoped(
      Effect.gen(function* () {
        const keeps = yield* stack.prepare({ bulkhead: { maxConcurrent: 2 } })
        yield* reload(stack, { timeout: 10 })
        yield* Effect.andThen(keeps, keeps)
      })
    )
    expect(yield* stack.execute(Effect.succeed("ok"))).toBe("ok")
    expect([(yield* stack.bulkhead.stats).capacity, yield* open]).toEqual([2, ["bulkhead"]])
  })
})

describe("the budget", () => {
  const budget = { ratio: 0, minPerSecond: 0.002, window: "1000 seconds" }
  const attempts = Effect.fnUntraced(function* (stack) {
    const { call, startedAt } = script(down)
    yield* finish(stack.execute(call), 1000)
    return startedAt.length
  })

  test("keeps its balance, and a policy that is added draws on it", function* () {
    const stack = yield* make({ retry, budget })
    expect(yield* attempts(stack)).toBe(3)
    yield* reload(stack, { hedge: { delay: 10 }, budget })
    expect(yield* attempts(stack)).toBe(1)
  })

  test("can be turned off or replaced by a shared one, and exists only while it is used", function* () {
    const stack = yield* make({ retry, budget })
    expect([yield* attempts(stack), yield* attempts(stack), yield* open]).toEqual([3, 1, ["budget", "retry"]])
    yield* reload(stack, { retry, budget: false })
    expect([yield* attempts(stack), yield* open]).toEqual([3, ["retry"]])
    const shared = yield* RetryBudget.make({ name: "shared", ...budget })
    yield* reload(stack, { retry, budget: shared })
    expect([yield* attempts(stack), (yield* shared.stats).granted]).toEqual([3, 2])
  })
})

test("closing the stack's scope closes its policies, with those of a reload that is only prepared", function* () {
  const scope = yield* Scope.make()
  const stack = yield* Scope.provide(make({ retry }), scope)
  yield* stack.prepare({ timeout: 10 })
  expect(yield* open).toEqual(["budget", "retry", "timeout"])
  yield* Scope.close(scope, Exit.void)
  expect(yield* open).toEqual([])
})

test("an interruption at any step of a call or a reload leaves only the current policies open", function* () {
  yield* sweepInterruptions(
    Effect.gen(function* () {
      const stack = yield* make({ bulkhead: { maxConcurrent: 1 } })
      return {
        call: stack.execute(Effect.andThen(reload(stack, { circuitBreaker: {} }), Effect.sleep(10))),
        check: Effect.fnUntraced(function* (where) {
          const current = Object.keys(yield* stack.stats)
          expect([current.length, yield* open], where).toEqual([1, current])
        })
      }
    })
  )
})
