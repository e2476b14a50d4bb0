import { describe, expect, it, vi } from "@effect/vitest"
import { ResultCache } from "@seawall/core"
import { Effect, Option, Random } from "effect"
import { KeyMap } from "../../src/internal/collections/keyMap.ts"
import { advance } from "../support/index.ts"

const test = (name, body) => it.effect(name, () => Effect.gen(body))
const make = (options) => ResultCache.make({ name: "c", maxSize: 3, ...options })

/** Plays a script in which a capital letter stores its key, and a small one reads it. */
const play = (cache, steps) =>
  Effect.forEach(steps, (step) => (step < "a" ? cache.set(step.toLowerCase(), 1) : cache.get(step)))

const kept = (cache, keys = "abcdef") =>
  Effect.map(
    Effect.filter(keys, (key) => Effect.map(cache.peek(key), Option.isSome)),
    (found) => found.join("")
  )

describe("a full cache", () => {
  for (const [eviction, expected] of Object.entries({ lru: "acd", lfu: "abd", fifo: "bcd" })) {
    test(`keeps ${expected} under ${eviction}`, function* () {
      const cache = yield* make({ eviction })
      yield* play(cache, "ABCbbaacD")
      expect(yield* kept(cache)).toBe(expected)
    })
  }

  test("evicts an expired value before a live one, however much it was used", function* () {
    const cache = yield* make({ eviction: "lfu", ttl: 100 })
    yield* play(cache, "Aaaa")
    yield* advance(50)
    yield* play(cache, "BC")
    yield* advance(50)
    yield* play(cache, "D")
    expect(yield* kept(cache)).toBe("bcd")
    expect(yield* cache.stats).toMatchObject({ evictions: 0, expirations: 1 })
  })

  test("finds values that expired out of order as it is written to", function* () {
    const cache = yield* make({ maxSize: 1000 })
    yield* cache.set("lasting", 1)
    for (let key = 0; key < 100; key++) yield* cache.set(key, 1, { ttl: 10 })
    yield* advance(10)
    for (let write = 0; write < 110; write++) yield* cache.set("hot", 1)
    expect(yield* cache.stats).toMatchObject({ size: 2, expirations: 100 })
  })

  test("evicts as many as a heavy value needs, and none for one that can never fit", function* () {
    const cache = yield* make({ maxWeight: 10, weigh: (value) => value })
    yield* Effect.forEach("abc", (key) => cache.set(key, 3))
    expect(yield* cache.through(Effect.succeed(11), "d")).toBe(11)
    expect(yield* kept(cache)).toBe("abc")
    yield* cache.set("d", 7)
    expect([yield* kept(cache), (yield* cache.stats).weight]).toEqual(["cd", 10])
    yield* cache.set("d", 11)
    expect([yield* kept(cache), (yield* cache.stats).weight]).toEqual(["c", 3])
  })

  test("shrinks at once, and changes its policy without losing its order", function* () {
    const cache = yield* make({ maxSize: 4, eviction: "lfu" })
    yield* play(cache, "ABCDaaabbd")
    yield* cache.reconfigure({ eviction: "lru", maxSize: 3 })
    expect(yield* kept(cache)).toBe("abd")
    yield* play(cache, "dE")
    expect(yield* kept(cache)).toBe("ade")
  })

  test("stays within its bound when a key object is changed after use", function* () {
    const cache = yield* make({ maxSize: 1 })
    const key = { id: 1 }
    yield* cache.set({ id: 1 }, "first")
    yield* cache.invalidate({ id: 1 })
    yield* cache.set(key, "second")
    key.id = 2
    yield* cache.set("other", "third")
    expect((yield* cache.stats).size).toBe(1)
  })
})

/** The same rules, written with a sort. */
const model = (eviction, maxSize, maxWeight) => {
  const entries = new Map()
  let tick = 0
  const rank = {
    lru: (a, b) => a.usedAt - b.usedAt,
    lfu: (a, b) => a.uses - b.uses || a.usedAt - b.usedAt,
    fifo: (a, b) => a.addedAt - b.addedAt
  }[eviction]
  const weight = () => [...entries.values()].reduce((sum, { value }) => sum + value, 0)
  const get = (key) => entries.has(key) && Object.assign(entries.get(key), { usedAt: ++tick }).uses++
  const set = (key, value) => {
    if (value > maxWeight) return entries.delete(key)
    if (!entries.has(key)) entries.set(key, { key, addedAt: tick, uses: 0 })
    entries.get(key).value = value
    get(key)
    while (entries.size > maxSize || weight() > maxWeight) {
      entries.delete([...entries.values()].filter((entry) => entry.key !== key).sort(rank)[0].key)
    }
  }
  return { entries, weight, get, set, invalidate: (key) => entries.delete(key) }
}

describe.each(["lru", "lfu", "fifo"])("%s", (eviction) => {
  it.effect("agrees with a plain model over 5,000 random steps", () =>
    Effect.gen(function* () {
      const cache = yield* make({ eviction, maxSize: 8, maxWeight: 60, weigh: (value) => value })
      const expected = model(eviction, 8, 60)
      const keys = [..."abcdefghijklmnopqrst"]
      for (let step = 0; step < 5000; step++) {
        const key = keys[Math.floor((yield* Random.next) ** 2 * keys.length)]
        const choice = yield* Random.next
        const value = Math.floor((yield* Random.next) ** 8 * 70)
        const operation = choice < 0.5 ? "get" : choice < 0.9 ? "set" : "invalidate"
        expected[operation](key, value)
        yield* cache[operation](key, value)
        if (step % 500 === 499) {
          expected.entries.clear()
          yield* cache.invalidateAll
        }
        expect(yield* kept(cache, keys), `step ${step}`).toBe([...expected.entries.keys()].sort().join(""))
        expect((yield* cache.stats).weight).toBe(expected.weight())
      }
      expect((yield* cache.stats).evictions).toBeGreaterThan(500)
    }).pipe(Random.withSeed(eviction))
  )
})

describe("the map of keys", () => {
  it("reuses the slot of a key that keeps coming back, where a Map would slow down with its size", () => {
    const map = new KeyMap()
    for (let key = 0; key < 1000; key++) map.set(key, {})
    const remove = vi.spyOn(map.slots.backing, "delete")
    for (let round = 0; round < 10_000; round++) {
      map.delete(0)
      map.set(0, {})
    }
    expect([remove.mock.calls.length, map.size]).toEqual([0, 1000])
  })

  it("holds a bounded number of deleted keys", () => {
    const map = new KeyMap()
    const keys = Array.from({ length: 10_000 }, (_, id) => (id % 2 === 0 ? id : { id }))
    for (const key of keys) map.set(key, {})
    for (const key of keys) map.delete(key)
    expect([map.size, map.keys()]).toEqual([0, []])
    expect(map.slots.backing.size).toBeLessThanOrEqual(8)
  })
})
