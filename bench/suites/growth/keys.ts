/** The policies that keep something for each key. */
import { KeyedPolicy, RateLimiter, ResultCache } from "@seawall/core"
import { Effect, type Scope } from "effect"
import { liveBytes, liveMegabytes } from "../../harness/memory.ts"
import type { Figures } from "../../harness/suite.ts"
import { expectEqual, mean, microsEach, scattered, times } from "./measure.ts"

interface Table {
  /** One call under a key, which is added if it is new. */
  readonly call: (key: string) => Effect.Effect<unknown, unknown>
  readonly counts: Effect.Effect<{ readonly held: number; readonly evicted: number }>
}

type Make = (size: number) => Effect.Effect<Table, unknown, Scope.Scope>

/** Both sizes are timed over this many calls, so that both pay for their garbage. */
const CALLS = 1_000_000

/** All of one length, so that a key takes the same memory at either size. */
const keyOf = (index: number): string => `key-${10_000_000 + index}`

/** Fills a table to its bound, uses each key in a scattered order, and then turns all of them over three times. */
const pass = Effect.fnUntraced(function* (make: Make, size: number, weigh: boolean) {
  const { call, counts } = yield* make(size)
  const empty = weigh ? liveBytes() : NaN
  const bytesEach = () => (weigh ? (liveBytes() - empty) / size : NaN)
  const sweep = Effect.fnUntraced(function* (keyAt: (index: number) => number, evictions: number) {
    const time = yield* microsEach(
      size,
      times(size, (index) => call(keyOf(keyAt(index))))
    )
    const { held, evicted } = yield* counts
    expectEqual("Keys held", held, size)
    expectEqual("Keys evicted", evicted, evictions)
    return { time, bytes: bytesEach() }
  })
  const added = yield* sweep((index) => index, 0)
  const used = yield* sweep((index) => scattered(index, size), 0)
  const replaced = yield* sweep((index) => size + index, size)
  const again = yield* sweep((index) => 2 * size + index, 2 * size)
  // V8 doubles a map once more as deleted keys build up in it, so memory is level only from the second time on.
  const last = yield* sweep((index) => 3 * size + index, 3 * size)
  return { added, used, replaced, again, last }
}, Effect.scoped)

const measure =
  (make: Make) =>
  async (size: number): Promise<Figures> => {
    await Effect.runPromise(pass(make, 50_000, false))
    const passes = []
    // A collection moves what is live out of the young generation, so every pass has them, as the one large pass does.
    while (passes.length < CALLS / size) passes.push(await Effect.runPromise(pass(make, size, true)))
    return {
      "µs to add": mean(passes.map(({ added }) => added.time)),
      "µs to use": mean(passes.map(({ used }) => used.time)),
      "µs to replace": mean(passes.flatMap(({ replaced, again, last }) => [replaced.time, again.time, last.time])),
      "bytes a key": passes[0]?.added.bytes ?? NaN,
      "after 2 turnovers": passes[0]?.again.bytes ?? NaN,
      "after 3 turnovers": passes[0]?.last.bytes ?? NaN
    }
  }

/** No permit comes back during the benchmark, so no key can be forgotten for having rested. */
export const limiterKeys: (size: number) => Promise<Figures> = measure((maxKeys) =>
  Effect.map(RateLimiter.makeKeyed({ name: "keys", capacity: 10, refillRate: 0.0001, maxKeys }), (limiter) => ({
    call: (key) => limiter.forKey(key).execute(Effect.void),
    counts: Effect.map(limiter.stats, ({ keys, evictedEarly }) => ({ held: keys, evicted: evictedEarly }))
  }))
)

export const cacheKeys: (size: number) => Promise<Figures> = measure((maxSize) =>
  Effect.map(ResultCache.make<string, number>({ name: "keys", ttl: "1 hour", maxSize }), (cache) => ({
    call: (key) => cache.through(Effect.succeed(1), key),
    counts: Effect.map(cache.stats, ({ size, evictions }) => ({ held: size, evicted: evictions }))
  }))
)

/** For comparison: what the processor's caches alone make of a scattered look-up in a larger table. */
export const mapKeys = async (size: number): Promise<Figures> => {
  const map = new Map(Array.from({ length: size }, (_, index) => [keyOf(index), { uses: 0 }]))
  const useAll = Effect.sync(() => {
    for (let index = 0; index < CALLS; index++) {
      const entry = map.get(keyOf(scattered(index, size)))
      if (entry === undefined) throw new Error("A key is missing.")
      entry.uses++
    }
  })
  return { "µs to use": await Effect.runPromise(Effect.andThen(useAll, microsEach(CALLS, useAll))) }
}

const MAX_KEYS = 1000
const WARM_UP = 20_000

/** `size` keys, each used once, pass through a keyed stack of five policies that has room for a thousand. */
export const stackKeys = (size: number): Promise<Figures> =>
  Effect.gen(function* () {
    const stacks = yield* KeyedPolicy.make({
      name: "keys",
      maxKeys: MAX_KEYS,
      retry: { maxAttempts: 3 },
      circuitBreaker: { failureThreshold: 5 },
      rateLimiter: { capacity: 20, refillRate: 10 },
      bulkhead: { maxConcurrent: 10 },
      timeout: "1 minute"
    })
    const calls = (from: number, count: number) =>
      times(count, (index) => stacks.forKey(keyOf(from + index)).execute(Effect.void))
    const empty = liveBytes()
    yield* calls(0, WARM_UP)
    const time = yield* microsEach(size, calls(WARM_UP, size))
    const megabytes = liveMegabytes()
    expectEqual("Keys evicted", (yield* stacks.stats).evicted, WARM_UP + size - MAX_KEYS)
    return {
      "µs a new key": time,
      "bytes a key held": (megabytes * 1e6 - empty) / MAX_KEYS,
      "MB at the end": megabytes
    }
  }).pipe(Effect.scoped, Effect.runPromise)
