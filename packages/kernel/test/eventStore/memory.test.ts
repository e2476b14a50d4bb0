import { expect } from "@effect/vitest"
import { EventStore, SnapshotStore } from "@seawall/kernel"
import { Effect, Layer } from "effect"
import { SortedSet } from "../../src/internal/eventStore/memory.ts"
import { runStoreContract } from "./contract.ts"
import { test } from "./support.ts"

runStoreContract("memory", Layer.merge(EventStore.layerMemory, SnapshotStore.layerMemory))

test("the memory store's index finds a page among 100,000 waiting runs in 17 comparisons", function* () {
  let comparisons = 0
  const sorted = new SortedSet((a, b) => (comparisons++, a - b))
  for (let item = 0; item < 100_000; item++) sorted.add(item)
  sorted.remove(70_002)
  comparisons = 0
  expect(yield* Effect.sync(() => sorted.after(70_000, 2))).toEqual([70_001, 70_003])
  expect(comparisons).toBeLessThanOrEqual(17)
})
