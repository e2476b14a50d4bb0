import { describe, expect, it, vi } from "@effect/vitest"
import { Bulkhead, Deadline, KeyedPolicy, Policy, Retry, RetryBudget, Telemetry } from "@seawall/core"
import { Effect, Exit, Fiber, Logger, Metric, Random, Scope } from "effect"
import { StackEntry } from "../../src/internal/keyed/stackMap.ts"
import {
  advance,
  after,
  collect,
  defectOf,
  errorOf,
  finish,
  script,
  settle,
  start,
  sweepInterruptions
} from "../support/index.ts"
import { attributesOf, seriesOf } from "../support/lookups.ts"

const test = (name, body) => it.effect(name, () => Effect.gen(body))
const make = (options) => KeyedPolicy.make({ name: "tenants", maxKeys: 2, ...options })
const down = Effect.fail("down")

/** Makes one call, and returns "ok", the error, or the error's tag. */
const call = (keyed, key, work = Effect.void, options = {}) =>
  Effect.match(keyed.forKey(key).executeWith(work, options), {
    onSuccess: () => "ok",
    onFailure: (error) => error._tag ?? error
  })

const keysOf = (keyed) => Effect.map(keyed.statsByKey, (stats) => [...stats.keys()].sort().join(" "))

const logsOf = (effect) => {
  const logged = []
  return effect.pipe(
    Effect.provide(Logger.layer([Logger.make(({ message }) => logged.push(...message))])),
    Effect.as(logged)
  )
}

describe("each key", () => {
  test("has its own breaker, rate limit and bulkhead", function* () {
    const keyed = yield* make({
      maxKeys: 4,
      circuitBreaker: { failureThreshold: 1 },
      rateLimiter: { capacity: 2, refillRate: 1 },
      bulkhead: { maxConcurrent: 1 }
    })
    yield* call(keyed, "failing", down)
    yield* Effect.replicateEffect(call(keyed, "greedy"), 2)
    yield* start(call(keyed, "slow", Effect.never))
    expect(yield* Effect.forEach(["failing", "greedy", "slow", "quiet"], (key) => call(keyed, key))).toEqual([
      "CircuitOpen",
      "RateLimited",
      "BulkheadFull",
      "ok"
    ])
  })

  test("gets one stack, however many first calls arrive at once", function* () {
    const keyed = yield* make({ bulkhead: { maxConcurrent: 1 } })
    const calls = Effect.replicateEffect(call(keyed, "a", Effect.sleep(10)), 50, { concurrency: "unbounded" })
    expect((yield* finish(calls)).value.filter((outcome) => outcome === "ok")).toHaveLength(1)
    expect((yield* keyed.stats).added).toBe(1)
  })

  test("is any text, and nothing but text", function* () {
    const keys = ["", "__proto__", "constructor", 'a"} 1\n', "A", "a"]
    const keyed = yield* make({ maxKeys: 10, rateLimiter: { capacity: 1, refillRate: 1 } })
    expect(yield* Effect.forEach(keys, (key) => call(keyed, key))).toEqual(keys.map(() => "ok"))
    expect([...(yield* keyed.statsByKey).keys()]).toEqual(keys)
    expect(defectOf(yield* Effect.exit(call(keyed, undefined))).message).toContain("key must be a string")
  })

  test("uses the stack's hooks, a call's own options and a shared budget", function* () {
    const released = []
    const budget = yield* RetryBudget.make({ name: "shared", ratio: 0, minPerSecond: 0.1 })
    const keyed = yield* make({
      retry: { initialDelay: 0 },
      budget,
      classifyResult: (status) => (status === 503 ? "failure" : undefined),
      release: (status) => Effect.sync(() => released.push(status))
    })
    const flaky = (key, options) =>
      keyed.forKey(key).executeWith(script(Effect.succeed(503), Effect.succeed(200)).call, options)
    expect([yield* flaky("a", { retry: false }), yield* flaky("a", {}), yield* flaky("b", {})]).toEqual([503, 200, 503])
    expect(released).toEqual([503])
  })

  test("acts as one stack with the policies that it is composed with", function* () {
    const keyed = yield* make({ circuitBreaker: { failureThreshold: 2 } })
    const deadline = yield* Deadline.make({ name: "d", duration: 100 })
    const retry = yield* Retry.make({ name: "r", initialDelay: 0 })
    yield* call(keyed, "a")
    const outcome = yield* finish(
      Policy.compose(deadline, retry, keyed.forKey("a")).execute(script(down, Effect.never).call),
      100
    )
    expect([outcome.error._tag, yield* call(keyed, "a")]).toEqual(["DeadlineExceeded", "CircuitOpen"])
  })
})

describe("a busy key is never evicted", () => {
  const cases = {
    "a running call": [{}, (policy) => start(policy.execute(Effect.sleep(100)))],
    "a call that waits for its turn": [
      { rateLimiter: { capacity: 1, window: 100, maxWait: 1000 } },
      (policy) => Effect.andThen(policy.execute(Effect.void), start(policy.execute(Effect.void)))
    ],
    "a call between retries": [
      { retry: { initialDelay: 100, jitter: "none" } },
      (policy) => start(policy.execute(script(down, Effect.void).call))
    ],
    "a retained permit": [
      { bulkhead: { maxConcurrent: 1 } },
      (policy) => start(Effect.scoped(Effect.andThen(policy.execute(Bulkhead.retain), Effect.sleep(100))))
    ],
    "work that runs on after its timeout": [
      { timeout: { duration: 10, runOn: true } },
      (policy) => start(policy.execute(Effect.sleep(100)))
    ],
    "a hedge's loser that is still cleaning up": [
      { hedge: { delay: 10 } },
      (policy) => start(policy.execute(script(Effect.uninterruptible(Effect.sleep(100)), Effect.void).call))
    ],
    "an acquired stack": [
      {},
      (_, keyed) => start(Effect.scoped(Effect.andThen(keyed.acquire("a"), Effect.sleep(100))))
    ],
    "work that outlives an acquired stack's scope": [
      { timeout: { duration: 10, runOn: true } },
      (_, keyed) =>
        start(Effect.scoped(Effect.flatMap(keyed.acquire("a"), (stack) => stack.execute(Effect.sleep(100)))))
    ]
  }
  for (const [name, [options, occupy]] of Object.entries(cases)) {
    test(`with ${name}`, function* () {
      const keyed = yield* make({ maxKeys: 1, ...options })
      yield* occupy(keyed.forKey("a"), keyed)
      yield* advance(99)
      expect([yield* call(keyed, "b"), yield* keysOf(keyed)]).toEqual(["Overloaded", "a"])
      yield* advance(1)
      expect([yield* call(keyed, "b"), yield* keysOf(keyed)]).toEqual(["ok", "b"])
    })
  }

  test("so a new key is rejected without its work starting, while the busy keys go on", function* () {
    const keyed = yield* make()
    yield* Effect.forEach(["a", "b"], (key) => start(call(keyed, key, Effect.never)))
    const { call: work, startedAt } = script(Effect.void)
    const error = yield* Effect.flip(keyed.forKey("secret").execute(work))
    expect(error).toMatchObject({ _tag: "Overloaded", policy: "tenants" })
    expect(error.message).toContain("raise maxKeys")
    expect(error.message).not.toContain("secret")
    expect((yield* Effect.flip(keyed.acquire("c")))._tag).toBe("Overloaded")
    expect([startedAt, yield* call(keyed, "a")]).toEqual([[], "ok"])
  })
})

describe("eviction", () => {
  /** The keys in the order that newcomers, which stay busy, push them out. */
  const evictionOrder = Effect.fnUntraced(function* (keyed) {
    const events = yield* collect(keyed.events)
    const { keys } = yield* keyed.stats
    for (let index = 0; index < keys; index++) yield* keyed.acquire(`new ${index}`)
    yield* settle
    return events.filter(({ _tag }) => _tag === "KeyEvicted").map(({ key, state }) => `${key}: ${state}`)
  })

  test("takes the key that has been idle longest", function* () {
    const keyed = yield* make({ maxKeys: 3 })
    yield* Effect.forEach(["a", "b", "c", "a"], (key) => call(keyed, key))
    expect(yield* evictionOrder(keyed)).toEqual(["b: rested", "c: rested", "a: rested"])
  })

  test("takes rested keys, then failing ones, then spent rate limits, and an open breaker last", function* () {
    const keyed = yield* make({
      maxKeys: 6,
      circuitBreaker: { failureThreshold: 2 },
      rateLimiter: { capacity: 10, refillRate: 1 }
    })
    yield* Effect.scoped(Effect.flatMap(keyed.acquire("forced"), (stack) => stack.circuitBreaker.forceOpen))
    yield* Effect.replicateEffect(call(keyed, "broken", down), 2)
    yield* Effect.scoped(Effect.flatMap(keyed.acquire("paused"), (stack) => stack.rateLimiter.pause("1 minute")))
    yield* call(keyed, "greedy", Effect.void, { weight: 10 })
    yield* call(keyed, "shaky", down)
    yield* call(keyed, "quiet")
    yield* advance(2000)
    expect(yield* evictionOrder(keyed)).toEqual([
      "quiet: rested",
      "shaky: failing",
      "greedy: limited",
      "paused: limited",
      "broken: open",
      "forced: open"
    ])
  })

  const limiters = {
    tokenBucket: { capacity: 10, refillRate: 10 },
    fixedWindow: { strategy: "fixedWindow", capacity: 10, window: 1000 },
    slidingWindow: { capacity: 10, window: 1000 }
  }
  for (const [strategy, rateLimiter] of Object.entries(limiters)) {
    test(`grants no fresh ${strategy} to a spent tenant, however many other keys pass through`, function* () {
      const keyed = yield* make({ maxKeys: 3, rateLimiter })
      yield* call(keyed, "greedy", Effect.void, { weight: 10 })
      for (let index = 0; index < 50; index++) {
        yield* advance(1)
        yield* call(keyed, `passing ${index}`)
      }
      expect(yield* call(keyed, "greedy")).toBe("RateLimited")
    })

    test(`notices that a ${strategy} it once spared has since rested`, function* () {
      const keyed = yield* make({ rateLimiter })
      yield* call(keyed, "greedy", Effect.void, { weight: 10 })
      yield* Effect.forEach(["a", "b"], (key) => call(keyed, key))
      yield* advance(1000)
      yield* call(keyed, "b")
      expect(yield* evictionOrder(keyed)).toEqual(["greedy: rested", "b: limited"])
    })
  }

  test("stops sparing a breaker once its recovery timeout has passed", function* () {
    const keyed = yield* make({
      circuitBreaker: { failureThreshold: 1, recoveryTimeout: 5000 },
      rateLimiter: limiters.tokenBucket
    })
    yield* call(keyed, "abandoned", down)
    yield* Effect.forEach(["a", "b"], (key) => call(keyed, key))
    yield* advance(5000)
    yield* call(keyed, "b")
    expect(yield* evictionOrder(keyed)).toEqual(["abandoned: failing", "b: limited"])
  })

  test("assesses each stack once, rather than all of them each time", function* () {
    const keyed = yield* make({ maxKeys: 300, rateLimiter: limiters.slidingWindow })
    const read = vi.spyOn(StackEntry.prototype, "read")
    yield* Effect.addFinalizer(() => Effect.sync(() => read.mockRestore()))
    for (let key = 0; key < 900; key++) yield* call(keyed, String(key))
    expect(yield* keyed.stats).toMatchObject({ keys: 300, evicted: 600 })
    expect(read).toHaveBeenCalledTimes(899)
  })

  it.effect("keeps its bound and every busy key's limit under random traffic", () =>
    Effect.gen(function* () {
      const keyed = yield* make({
        maxKeys: 4,
        bulkhead: { maxConcurrent: 2 },
        circuitBreaker: { failureThreshold: 3, recoveryTimeout: 20 }
      })
      const running = new Map()
      let peak = 0
      const count = (key, change) =>
        Effect.sync(() => (peak = Math.max(peak, running.set(key, (running.get(key) ?? 0) + change).get(key))))
      for (let step = 0; step < 1000; step++) {
        const key = String(yield* Random.nextIntBetween(0, 7))
        const work = after(yield* Random.nextIntBetween(0, 12), step % 3 === 0 ? down : Effect.void)
        const caller = yield* start(
          call(
            keyed,
            key,
            Effect.acquireUseRelease(
              count(key, 1),
              () => work,
              () => count(key, -1)
            )
          )
        )
        if (step % 7 === 0) yield* Fiber.interrupt(caller)
        yield* advance(1)
        const { keys, busy } = yield* keyed.stats
        expect(keys).toBeLessThanOrEqual(4)
        expect(busy).toBe([...running.values()].filter(Boolean).length)
      }
      const { evicted, rejected } = yield* keyed.stats
      expect([peak, evicted > 50, rejected > 10]).toEqual([2, true, true])
    }).pipe(Random.withSeed("keyed"))
  )
})

describe("reconfigure", () => {
  const capacities = (keyed) =>
    Effect.map(keyed.statsByKey, (stats) => Array.from(stats.values(), ({ bulkhead }) => bulkhead.capacity))

  test("reaches live and future stacks, and keeps their state", function* () {
    const keyed = yield* make({
      maxKeys: 3,
      bulkhead: { maxConcurrent: 1, maxQueue: 1 },
      circuitBreaker: { failureThreshold: 1 }
    })
    yield* call(keyed, "broken", down)
    yield* start(call(keyed, "busy", Effect.never))
    const queued = yield* start(call(keyed, "busy"))
    yield* keyed.reconfigure({ bulkhead: { maxConcurrent: 5 } })
    expect([yield* Fiber.join(queued), yield* call(keyed, "broken"), yield* call(keyed, "new")]).toEqual([
      "ok",
      "CircuitOpen",
      "ok"
    ])
    expect(yield* capacities(keyed)).toEqual([5, 5, 5])
  })

  test("reaches the stacks that are made while it is in progress", function* () {
    const keyed = yield* make({ maxKeys: 1000, bulkhead: { maxConcurrent: 1 } })
    for (let key = 0; key < 500; key++) yield* call(keyed, `old ${key}`)
    const change = yield* start(keyed.reconfigure({ bulkhead: { maxConcurrent: 2 } }))
    expect(change.pollUnsafe()).toBeUndefined()
    yield* call(keyed, "new")
    yield* Fiber.join(change)
    expect(yield* capacities(keyed)).toEqual(Array(501).fill(2))
  })

  test("changes nothing when it is rejected", function* () {
    const keyed = yield* make({ bulkhead: { maxConcurrent: 1 } })
    yield* call(keyed, "a")
    for (const wrong of [{ maxKeys: 0 }, { retry: {} }, { name: "other" }]) {
      const error = yield* Effect.flip(keyed.reconfigure({ bulkhead: { maxConcurrent: 9 }, ...wrong }))
      expect(error.problems.map(({ option }) => option)).toEqual(Object.keys(wrong))
    }
    yield* call(keyed, "b")
    expect(yield* capacities(keyed)).toEqual([1, 1])
  })

  test("lowers maxKeys at once for idle keys, and for busy ones as they finish", function* () {
    const keyed = yield* make({ maxKeys: 3 })
    yield* call(keyed, "idle")
    yield* start(call(keyed, "short", Effect.sleep(10)))
    yield* start(call(keyed, "long", Effect.sleep(20)))
    yield* keyed.reconfigure({ maxKeys: 1 })
    expect([yield* keysOf(keyed), yield* call(keyed, "new")]).toEqual(["long short", "Overloaded"])
    yield* advance(20)
    expect(yield* keysOf(keyed)).toBe("long")
  })

  test("warns of a key whose own settings reject the patch, and changes the rest", function* () {
    const keyed = yield* make({ bulkhead: { maxConcurrent: 1 }, timeout: 100 })
    yield* (yield* keyed.acquire("special")).reconfigure({ timeout: { maxDuration: 200 } })
    yield* call(keyed, "plain")
    const logged = yield* logsOf(keyed.reconfigure({ bulkhead: { maxConcurrent: 2 }, timeout: 500 }))
    expect(logged).toEqual([expect.stringContaining("must not be longer than maxDuration")])
    expect(yield* capacities(keyed)).toEqual([1, 2])
  })
})

describe("seen from outside", () => {
  test("keys add no metric series or registry entries, and eviction loses no counts", function* () {
    const keyed = yield* make({ maxKeys: 1, bulkhead: { maxConcurrent: 1 } })
    yield* call(keyed, "tenant 0")
    const series = (yield* Metric.snapshot).length
    for (let key = 1; key < 100; key++) yield* call(keyed, `tenant ${key}`)
    expect(yield* Metric.snapshot).toHaveLength(series)
    expect(yield* seriesOf("seawall_bulkhead_admitted_total")).toEqual([[{ policy: "tenants" }, 100]])
    expect(yield* seriesOf("seawall_bulkhead_capacity")).toEqual([[{ policy: "tenants" }, 1]])
    const stats = { keys: 1, busy: 0, maxKeys: 1, added: 100, evicted: 99, evictedEarly: 0, rejected: 0 }
    expect(yield* Telemetry.snapshot).toEqual([{ kind: "keyed", name: "tenants", stats }])
  })

  test("its series are shared with other policies of its name, which keep its counts when it closes", function* () {
    const totals = Effect.map(
      Effect.all([seriesOf("seawall_bulkhead_capacity"), seriesOf("seawall_bulkhead_admitted_total")]),
      (both) => both.flat().map(([, value]) => value)
    )
    const [first, second] = [yield* Scope.make(), yield* Scope.make()]
    const keyed = yield* Scope.provide(make({ bulkhead: { maxConcurrent: 3 } }), first)
    for (const key of ["a", "b", "c"]) yield* call(keyed, key)
    const bulkhead = yield* Scope.provide(Bulkhead.make({ name: "tenants", maxConcurrent: 10 }), second)
    yield* bulkhead.execute(Effect.void)
    expect(yield* totals).toEqual([16, 4])
    yield* Scope.close(first, Exit.void)
    expect(yield* totals).toEqual([10, 4])
    yield* Scope.close(second, Exit.void)
    expect(yield* totals).toEqual([])
  })

  test("every event carries its key, here and in the registry's stream, and spans do not", function* () {
    const keyed = yield* make({ maxKeys: 1, circuitBreaker: { failureThreshold: 1 } })
    const [own, all] = [yield* collect(keyed.events), yield* collect(Telemetry.events)]
    expect(yield* attributesOf(call(keyed, "a", down))).toEqual({ "seawall.keyed.added": true })
    yield* keyed.acquire("b")
    expect(yield* attributesOf(call(keyed, "c"))).toEqual({
      "seawall.policy": "tenants",
      "seawall.error": "Overloaded"
    })
    yield* settle
    expect(own.map(({ _tag, key }) => `${_tag} ${key}`)).toEqual([
      "KeyAdded a",
      "CircuitStateChanged a",
      "KeyAdded b",
      "KeyEvicted a",
      "Rejected c"
    ])
    expect(all).toEqual(own)
  })

  test("chaos warns once, not once for each key", function* () {
    const calls = (keyed) => Effect.forEach(["a", "b", "c"], (key) => call(keyed, key))
    const enabled = { enabled: true, errorRate: 1 }
    expect(yield* logsOf(Effect.flatMap(make({ chaos: enabled }), calls))).toHaveLength(1)
    const later = Effect.tap(make({ chaos: {} }), calls).pipe(
      Effect.tap((keyed) => keyed.reconfigure({ chaos: enabled })),
      Effect.flatMap(calls)
    )
    expect(yield* logsOf(later)).toHaveLength(1)
  })
})

test("bad options are rejected when it is made, before any key is used", function* () {
  const error = yield* Effect.flip(make({ maxKeys: undefined, bulkhead: { maxConcurrent: 0 } }))
  expect(error.problems.map(({ option }) => option)).toEqual(["maxKeys", "bulkhead.maxConcurrent"])
})

test("closing the scope closes every stack, and rejects later calls", function* () {
  const scope = yield* Scope.make()
  const options = { bulkhead: { maxConcurrent: 1, maxQueue: 1 }, timeout: { duration: 10, runOn: true } }
  const keyed = yield* Scope.provide(make(options), scope)
  let stopped = false
  yield* start(
    call(
      keyed,
      "a",
      Effect.onInterrupt(Effect.never, () => Effect.sync(() => (stopped = true)))
    )
  )
  yield* start(call(keyed, "b", Effect.never, { timeout: "1 hour" }))
  const queued = yield* start(call(keyed, "b"))
  yield* advance(10)
  yield* Scope.close(scope, Exit.void)
  expect([stopped, yield* Fiber.join(queued)]).toEqual([true, "BulkheadFull"])
  expect(errorOf(yield* Effect.exit(keyed.forKey("a").execute(Effect.void))).message).toContain("is closed")
  expect([yield* seriesOf("seawall_bulkhead_active"), yield* Telemetry.snapshot]).toEqual([[], []])
})

it.effect("a caller interrupted at any step leaves no key busy and no stack unclosed", () =>
  sweepInterruptions(
    Effect.gen(function* () {
      const keyed = yield* make({ bulkhead: { maxConcurrent: 1, maxQueue: 1 }, timeout: { duration: 10, runOn: true } })
      yield* Effect.forEach(["x", "y"], (key) => call(keyed, key))
      const acquired = Effect.scoped(Effect.andThen(keyed.acquire("b"), Effect.sleep(10)))
      const check = Effect.fnUntraced(function* (where) {
        expect(yield* keyed.stats, where).toMatchObject({ keys: 2, busy: 0 })
        expect(yield* seriesOf("seawall_bulkhead_capacity"), where).toEqual([[{ policy: "tenants" }, 2]])
        expect(yield* seriesOf("seawall_bulkhead_active"), where).toEqual([[{ policy: "tenants" }, 0]])
      })
      const slow = call(keyed, "a", Effect.sleep(20))
      return { call: Effect.all([slow, slow, acquired], { concurrency: 3 }), check }
    })
  )
)
