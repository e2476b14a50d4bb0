import { describe, expect, it } from "@effect/vitest"
import { Bulkhead, Deadline, Policy, ResultCache, Telemetry } from "@seawall/core"
import { Duration, Effect, Exit, Fiber, Logger, Option, Scheduler, Scope } from "effect"
import {
  advance,
  after,
  collect,
  defectOf,
  finish,
  pendingSleeps,
  settle,
  start,
  sweepInterruptions
} from "../support/index.ts"
import { attributesOf, counted, seriesOf } from "../support/lookups.ts"

const test = (name, body) => it.effect(name, () => Effect.gen(body))
const make = (options = {}) => ResultCache.make({ name: "prices", maxSize: 10, ttl: 1000, ...options })
const held = (cache, key) => Effect.map(cache.peek(key), (stored) => Option.getOrUndefined(stored)?.value)
const down = Effect.fail("down")

/** A cache whose value for `k`, "old", has just gone stale. */
const stale = Effect.fnUntraced(function* (options) {
  const cache = yield* make(options)
  yield* cache.set("k", "old")
  yield* advance(1000)
  return cache
})

describe("freshness", () => {
  test("a value is served until its ttl ends, counted from the end of its lookup", function* () {
    const cache = yield* make()
    const call = cache.through(counted().lookup, "k")
    yield* start(call)
    yield* advance(1099)
    expect(yield* call).toBe("v1")
    yield* advance(1)
    expect(yield* finish(call)).toMatchObject({ value: "v2", took: 100 })
  })

  test("with no ttl a value stays, and the cache sets no timer", function* () {
    const cache = yield* make({ ttl: undefined })
    yield* cache.set("k", "kept")
    yield* advance("3650 days")
    expect([yield* cache.through(down, "k"), yield* pendingSleeps]).toEqual(["kept", 0])
  })

  test("undefined, null, false and zero are values like any other", function* () {
    const cache = yield* make()
    for (const [key, value] of [undefined, null, false, 0].entries()) {
      yield* cache.through(Effect.succeed(value), key)
      expect(yield* cache.through(down, key)).toBe(value)
      expect(yield* cache.get(key)).toEqual(Option.some(value))
    }
  })

  test("a value has its own lifetime, from the hook and then from set", function* () {
    const cache = yield* make({ staleIfError: 500, lifetime: (value) => value.lifetime })
    yield* cache.through(Effect.succeed({ lifetime: { ttl: "100ms" } }), "short")
    yield* cache.through(Effect.succeed({ lifetime: undefined }), "default")
    yield* cache.set("set", { lifetime: { ttl: 100, staleIfError: 0 } }, { ttl: 200 })
    const states = Effect.forEach(["short", "default", "set"], (key) =>
      Effect.map(cache.peek(key), (stored) => Option.getOrUndefined(stored)?.stale)
    )
    yield* advance(100)
    expect(yield* states).toEqual([true, false, false])
    yield* advance(100)
    expect(yield* states).toEqual([true, false, undefined])
    yield* advance(400)
    expect(yield* states).toEqual([undefined, false, undefined])
  })

  test("a ttl of zero or less is not stored, removes the value before it, and still reaches its callers", function* () {
    for (const ttl of [0, -5000]) {
      const cache = yield* stale({ staleIfError: 1000, lifetime: (value) => (value === "old" ? undefined : { ttl }) })
      const call = cache.through(counted().lookup, "k")
      const both = yield* start(Effect.all([call, call], { concurrency: 2 }))
      yield* advance(100)
      expect([yield* Fiber.join(both), (yield* cache.stats).size]).toEqual([["v1", "v1"], 0])
    }
  })

  test("get returns only fresh values, and peek reports the age without counting", function* () {
    const cache = yield* stale({ staleWhileRevalidate: 1000 })
    expect(yield* cache.get("k")).toEqual(Option.none())
    expect(yield* cache.peek("k")).toEqual(Option.some({ value: "old", age: Duration.millis(1000), stale: true }))
    expect(yield* cache.stats).toMatchObject({ hits: 0, misses: 1, refreshes: 0 })
  })

  test("a caller that yields between missing and waiting makes no second lookup", function* () {
    for (let ops = 3; ops <= 64; ops++) {
      const cache = yield* make()
      let lookups = 0
      const lookup = Effect.map(Effect.yieldNow, () => ++lookups)
      const after = (steps) =>
        Effect.andThen(
          Effect.replicateEffect(
            Effect.sync(() => steps),
            steps
          ),
          cache.through(lookup, "k")
        )
      yield* Effect.all(
        Array.from({ length: 40 }, (_, steps) => after(steps)),
        { concurrency: "unbounded" }
      ).pipe(Effect.provideService(Scheduler.MaxOpsBeforeYield, ops))
      const { hits, misses } = yield* cache.stats
      expect([lookups, hits + misses], `yielding every ${ops} operations`).toEqual([1, 40])
    }
  })
})

describe("invalidation", () => {
  const ways = {
    invalidate: (cache) => cache.invalidate("k"),
    invalidateWhere: (cache) => cache.invalidateWhere((key) => key === "k"),
    invalidateAll: (cache) => cache.invalidateAll
  }
  for (const [name, invalidate] of Object.entries(ways)) {
    test(`${name} during a lookup still returns to its callers, and neither stores nor shares its value`, function* () {
      const cache = yield* make()
      const before = yield* start(cache.through(after(100, Effect.succeed("before")), "k"))
      yield* invalidate(cache)
      const since = yield* start(cache.through(after(10, Effect.succeed("since")), "k"))
      yield* advance(100)
      expect([...(yield* Fiber.joinAll([before, since])), yield* held(cache, "k")]).toEqual([
        "before",
        "since",
        "since"
      ])
    })

    test(`${name} during a refresh keeps the refreshed value out`, function* () {
      const cache = yield* stale({ staleWhileRevalidate: 1000 })
      const { lookup, runs } = counted()
      yield* cache.through(lookup, "k")
      yield* advance(50)
      yield* invalidate(cache)
      yield* advance(50)
      expect([runs.finished, yield* held(cache, "k")]).toEqual([1, undefined])
    })

    test(`${name} during a lookup that fails leaves no stale value to serve`, function* () {
      const cache = yield* stale({ staleIfError: 1000 })
      const caller = yield* start(cache.through(after(10, down), "k"))
      yield* invalidate(cache)
      expect((yield* finish(Fiber.join(caller))).error).toBe("down")
    })
  }

  test("invalidateWhere leaves the other keys alone", function* () {
    const cache = yield* make()
    const keys = ["eu/1", "us/1", "eu/2"]
    yield* Effect.forEach(keys, (key) => cache.set(key, key))
    yield* cache.invalidateWhere((key) => key.startsWith("eu/"))
    expect(yield* Effect.forEach(keys, (key) => held(cache, key))).toEqual([undefined, "us/1", undefined])
  })

  test("set during a lookup is not overwritten by it", function* () {
    const cache = yield* make()
    yield* start(cache.through(counted().lookup, "k"))
    yield* cache.set("k", "written")
    yield* advance(100)
    expect(yield* held(cache, "k")).toBe("written")
  })

  test("a lookup past maxLookupAge is stored, unless a newer one was or the key was invalidated", function* () {
    const race = Effect.fnUntraced(function* (newer, meanwhile = () => Effect.void) {
      const cache = yield* make({ maxLookupAge: 50 })
      yield* start(cache.through(after(100, Effect.succeed("older")), "k"))
      yield* advance(50)
      yield* start(cache.through(newer, "k"))
      yield* meanwhile(cache)
      yield* advance(50)
      return yield* held(cache, "k")
    })
    expect(yield* race(Effect.never)).toBe("older")
    expect(yield* race(down)).toBe("older")
    expect(yield* race(Effect.succeed("newer"))).toBe("newer")
    expect(yield* race(down, ways.invalidate)).toBeUndefined()
  })
})

describe("stale-while-revalidate", () => {
  const options = { staleWhileRevalidate: 1000 }

  test("serves the stale value at once to everyone, with one refresh", function* () {
    const cache = yield* stale(options)
    const { lookup, runs } = counted()
    const call = cache.through(lookup, "k")
    expect(yield* Effect.replicateEffect(call, 20)).toEqual(Array(20).fill("old"))
    yield* advance(100)
    expect([yield* call, runs.started]).toEqual(["v1", 1])
    expect(yield* cache.stats).toMatchObject({ hits: 21, staleHits: 20, misses: 0, refreshes: 1, refreshFailures: 0 })
    expect(yield* pendingSleeps).toBe(0)
  })

  test("a refresh outlives its caller and that caller's deadline", function* () {
    const cache = yield* stale(options)
    const stack = yield* Policy.make({ name: "s", timeout: 500 })
    yield* Fiber.join(yield* start(counted().lookup.pipe(stack.execute, cache.through("k"), Deadline.within(10))))
    yield* advance(100)
    expect(yield* held(cache, "k")).toBe("v1")
  })

  test("a failed refresh keeps the good value until its window ends, and is tried again", function* () {
    const cache = yield* stale(options)
    yield* cache.through(down, "k")
    yield* advance(999)
    expect(yield* cache.through(down, "k")).toBe("old")
    yield* advance(1)
    expect(yield* Effect.flip(cache.through(down, "k"))).toBe("down")
    expect(yield* cache.stats).toMatchObject({ refreshes: 2, refreshFailures: 2 })
  })

  test("a refresh that dies is logged, and keeps the good value", function* () {
    const cache = yield* stale(options)
    const logged = []
    const logger = Logger.layer([Logger.make(({ cause }) => logged.push(defectOf(Exit.failCause(cause))))])
    yield* Effect.provide(cache.through(Effect.die("bug"), "k"), logger)
    yield* settle
    expect([logged, yield* held(cache, "k")]).toEqual([["bug"], "old"])
  })

  test("a caller past the window waits for the running refresh, which survives that caller", function* () {
    const cache = yield* stale(options)
    const { lookup, runs } = counted(1500)
    yield* cache.through(lookup, "k")
    yield* advance(1000)
    yield* Fiber.interrupt(yield* start(cache.through(lookup, "k")))
    expect(yield* finish(cache.through(lookup, "k"))).toMatchObject({ value: "v1", took: 500 })
    expect(runs.started).toBe(1)
  })

  test("a refresh that hangs is stopped at maxLookupAge, and the next call retries", function* () {
    const cache = yield* stale({ ...options, maxLookupAge: 200 })
    const { lookup, runs } = counted(60_000)
    yield* cache.through(lookup, "k")
    yield* advance(200)
    expect([runs.stopped, (yield* cache.stats).refreshFailures]).toEqual([1, 1])
    yield* cache.through(Effect.succeed("new"), "k")
    yield* settle
    expect(yield* held(cache, "k")).toBe("new")
  })

  test("no more than maxRefreshes run at once", function* () {
    const cache = yield* make({ ...options, maxRefreshes: 2 })
    yield* Effect.forEach([1, 2, 3], (key) => cache.set(key, "old"))
    yield* advance(1000)
    const { lookup, runs } = counted()
    const all = Effect.forEach([1, 2, 3], (key) => cache.through(lookup, key))
    expect(yield* all).toEqual(["old", "old", "old"])
    yield* advance(100)
    expect(runs.started).toBe(2)
    expect(yield* all).toEqual(["v1", "v2", "old"])
    yield* advance(100)
    expect(yield* held(cache, 3)).toBe("v3")
  })

  test("a refresh keeps the permit that its caller held", function* () {
    const cache = yield* stale(options)
    const bulkhead = yield* Bulkhead.make({ name: "b", maxConcurrent: 1 })
    yield* bulkhead.execute(cache.through(counted().lookup, "k"))
    expect((yield* bulkhead.stats).active).toBe(1)
    yield* advance(100)
    expect((yield* bulkhead.stats).active).toBe(0)
  })

  test("a lookup that goes through the cache twice is still refreshed", function* () {
    const cache = yield* stale(options)
    yield* counted().lookup.pipe(cache.through("k"), cache.through("k"))
    yield* advance(100)
    expect(yield* held(cache, "k")).toBe("v1")
  })

  test("closing the scope stops refreshes and empties the cache, and later calls pass through", function* () {
    const scope = yield* Scope.make()
    const cache = yield* Scope.provide(stale(options), scope)
    const { lookup, runs } = counted()
    yield* cache.through(lookup, "k")
    yield* settle
    yield* Scope.close(scope, Exit.void)
    expect(runs.stopped).toBe(1)
    yield* settle
    expect(yield* pendingSleeps).toBe(0)
    expect(yield* cache.through(Effect.succeed("late"), "k")).toBe("late")
    expect((yield* cache.stats).size).toBe(0)
  })

  it.effect("a caller interrupted at any step leaves no refresh stuck and no permit held", () =>
    sweepInterruptions(
      Effect.gen(function* () {
        const cache = yield* stale({ ...options, staleIfError: 5000 })
        const bulkhead = yield* Bulkhead.make({ name: "b", maxConcurrent: 1 })
        const check = Effect.fnUntraced(function* (where) {
          expect([(yield* cache.stats).running, (yield* bulkhead.stats).active], where).toEqual([0, 0])
          expect(yield* cache.through(Effect.succeed("new"), "k"), where).toBe("old")
          yield* settle
          expect(yield* held(cache, "k"), where).toBe("new")
        })
        return { call: Effect.andThen(bulkhead.execute(cache.through(after(10, down), "k")), Effect.sleep(10)), check }
      })
    )
  )
})

describe("stale-if-error", () => {
  const options = { staleIfError: 1000 }

  test("the lookup is tried first, and its value wins", function* () {
    const cache = yield* stale(options)
    expect(yield* finish(cache.through(counted().lookup, "k"))).toMatchObject({ value: "v1", took: 100 })
  })

  test("the stale value is served to every caller, until the window has ended by the time of the failure", function* () {
    const cache = yield* stale(options)
    const call = cache.through(after(500, down), "k")
    const both = yield* start(Effect.all([call, call], { concurrency: 2 }))
    yield* advance(500)
    expect(yield* Fiber.join(both)).toEqual(["old", "old"])
    expect((yield* finish(call)).error).toBe("down")
    expect((yield* cache.stats).staleOnError).toBe(2)
  })

  test("it replaces a timeout and an open breaker, but not a defect", function* () {
    const cache = yield* stale(options)
    const stack = yield* Policy.make({ name: "s", timeout: 10, circuitBreaker: { failureThreshold: 1 } })
    const call = Effect.never.pipe(stack.execute, cache.through("k"))
    const timedOut = yield* start(call)
    yield* advance(10)
    expect([yield* Fiber.join(timedOut), yield* stack.circuitBreaker.state, yield* call]).toEqual([
      "old",
      "open",
      "old"
    ])
    expect(defectOf(yield* Effect.exit(cache.through(Effect.die("bug"), "k")))).toBe("bug")
  })

  test("a value classified as a failure is never stored, and the stale one replaces it", function* () {
    const classifyResult = (value) => ({ 503: "failure", 429: "neutral" })[value]
    const cache = yield* stale({ ...options, classifyResult })
    expect(yield* cache.through(Effect.succeed(503), "k")).toBe("old")
    expect(yield* cache.through(Effect.succeed(429), "k")).toBe(429)
    expect(yield* cache.through(Effect.succeed(503), "other")).toBe(503)
    expect([yield* held(cache, "k"), yield* held(cache, "other")]).toEqual(["old", undefined])
  })

  test("a refresh that returns such a value has failed", function* () {
    const cache = yield* stale({ staleWhileRevalidate: 1000, classifyResult: () => "failure" })
    yield* cache.through(Effect.succeed(503), "k")
    yield* settle
    expect([yield* held(cache, "k"), (yield* cache.stats).refreshFailures]).toEqual(["old", 1])
  })

  test("a neutral error reaches the caller, and one classified as a success also removes the value", function* () {
    const classifyError = (error) => ({ forbidden: "neutral", gone: "success" })[error]
    const cache = yield* stale({ ...options, classifyError })
    expect(yield* Effect.flip(cache.through(Effect.fail("forbidden"), "k"))).toBe("forbidden")
    expect(yield* held(cache, "k")).toBe("old")
    expect(yield* Effect.flip(cache.through(Effect.fail("gone"), "k"))).toBe("gone")
    expect(yield* held(cache, "k")).toBeUndefined()
  })

  test("it takes over where a shorter stale-while-revalidate window ends", function* () {
    const cache = yield* stale({ ...options, staleWhileRevalidate: 100 })
    yield* advance(100)
    expect(yield* finish(cache.through(after(10, down), "k"))).toMatchObject({ value: "old", took: 10 })
  })
})

describe("options", () => {
  test("every invalid option is named", function* () {
    const error = yield* Effect.flip(make({ maxSize: 0, ttl: "soon", eviction: "mru", staleIfErorr: 1 }))
    expect(error.problems.map(({ option }) => option).sort()).toEqual(["eviction", "maxSize", "staleIfErorr", "ttl"])
    expect((yield* Effect.flip(make({ maxWeight: 10 }))).message).toContain("weigh is required with maxWeight")
  })

  const faults = [
    [{ weigh: () => NaN }, "weigh must return a finite number"],
    [{ weigh: () => -1 }, "weigh must return a finite number"],
    [{ lifetime: () => ({ ttl: "soon" }) }, "lifetime.ttl must be a duration"],
    [{ lifetime: () => 500 }, "lifetime must be an object"],
    [{ lifetime: () => Duration.seconds(1) }, "lifetime must be an object"],
    [{ classifyResult: () => true }, "A classifier must return"]
  ]
  test("a faulty hook is a defect that names it, for every caller, and the key recovers", function* () {
    for (const [hooks, message] of faults) {
      const cache = yield* make(hooks)
      const call = Effect.exit(cache.through(counted().lookup, "k"))
      const { value } = yield* finish(Effect.all([call, call], { concurrency: 2 }))
      for (const exit of value) expect(defectOf(exit).message).toContain(message)
      expect(yield* cache.stats).toMatchObject({ size: 0, weight: 0, running: 0 })
    }
  })

  test("a new ttl applies to stored values, except those with their own", function* () {
    const cache = yield* make()
    yield* cache.set("plain", 1)
    yield* cache.set("own", 2, { ttl: 1000 })
    yield* advance(100)
    yield* cache.reconfigure({ ttl: 100 })
    expect([yield* held(cache, "plain"), yield* held(cache, "own")]).toEqual([undefined, 2])
    expect((yield* Effect.flip(cache.reconfigure({ maxSize: -1 })))._tag).toBe("InvalidOptions")
    expect(yield* held(cache, "own")).toBe(2)
  })
})

test("a cache shows in stats, events, metrics, spans and the registry", function* () {
  const cache = yield* make({ maxSize: 1, staleWhileRevalidate: 100, staleIfError: 1000 })
  const events = yield* collect(cache.events)
  const results = []
  const call = Effect.fnUntraced(function* (lookup, key, wait) {
    results.push((yield* attributesOf(cache.through(lookup, key)))["seawall.cache.result"])
    yield* advance(wait)
  })
  yield* call(Effect.succeed(1), "a", 0)
  yield* call(down, "a", 1000)
  yield* call(Effect.succeed(2), "a", 0)
  yield* advance(1000)
  yield* call(down, "a", 100)
  yield* call(down, "a", 0)
  yield* call(Effect.succeed(3), "b", 0)

  expect(results).toEqual(["miss", "hit", "stale", "stale", "staleOnError", "miss"])
  expect(events.map(({ _tag, key, stale, reason }) => [_tag, key, stale ?? reason].join(" ").trim())).toEqual([
    "CacheMiss a",
    "CacheHit a false",
    "CacheHit a true",
    "CacheRefreshed a",
    "CacheHit a true",
    "CacheRefreshFailed a",
    "CacheMiss a",
    "CacheStaleOnError a",
    "CacheMiss b",
    "CacheEvicted a capacity"
  ])
  const stats = yield* cache.stats
  expect(stats).toMatchObject({ size: 1, hits: 3, staleHits: 2, misses: 3, hitRate: 0.5, evictions: 1 })
  expect(yield* seriesOf("seawall_cache_calls_total")).toEqual([
    [{ policy: "prices", result: "hit" }, 1],
    [{ policy: "prices", result: "stale" }, 2],
    [{ policy: "prices", result: "miss" }, 3]
  ])
  expect(yield* Telemetry.snapshot).toEqual([{ kind: "cache", name: "prices", stats }])
})
