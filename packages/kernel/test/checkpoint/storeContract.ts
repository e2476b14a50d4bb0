import { describe, expect, it } from "@effect/vitest"
import { Checkpoint, CheckpointStore } from "@seawall/kernel"
import { Effect } from "effect"
import { bytes, markOf, stateAt } from "./support.ts"

/** What every store must do. `layer(options)` provides a new, empty `CheckpointStore`. */
export const storeContract = (title, layer) =>
  describe(`the contract of a store: ${title}`, () => {
    const test = (name, body, options = {}) =>
      it.effect(name, () =>
        Effect.provide(
          CheckpointStore.CheckpointStore.use((store) => Effect.gen(() => body(store))),
          layer(options)
        )
      )

    test("what is saved can be found, loaded and deleted", function* (store) {
      const checkpoint = Checkpoint.make({ ...stateAt(1).metadata, chunks: stateAt(1).chunks, createdAtMicros: 9n })
      expect(yield* store.exists("a")).toBe(false)
      yield* store.save("a", checkpoint)
      expect([yield* store.exists("a"), yield* store.list(), yield* store.load("a")]).toEqual([true, ["a"], checkpoint])
      expect(yield* store.peek("a")).toMatchObject({ header: { createdAtMicros: 9n }, metadata: checkpoint.metadata })
      yield* store.delete("a")
      expect([yield* store.exists("a"), yield* store.list()]).toEqual([false, []])
    })

    test("a missing checkpoint is not found, and deleting it does nothing", function* (store) {
      expect((yield* Effect.flip(store.load("a"))).reason).toBe("notFound")
      expect((yield* Effect.flip(store.peek("a"))).reason).toBe("notFound")
      yield* store.delete("a")
    })

    test("a delta comes back as a delta", function* (store) {
      yield* store.save("d", yield* Checkpoint.delta(stateAt(1), stateAt(2)))
      const delta = yield* store.load("d")
      expect([delta._tag, markOf(yield* Checkpoint.applyDelta(stateAt(1), delta))]).toEqual(["Delta", 2])
    })

    test("names are listed in string order, by a prefix that is plain text", function* (store) {
      const names = ["B", "a%1", "a.rkcp", "a_1", "ab1", "x".repeat(240)]
      for (const name of names.toReversed()) yield* store.save(name, stateAt(1))
      expect(yield* store.list()).toEqual(names)
      expect([yield* store.list("a_"), yield* store.list("a%"), yield* store.list("b")]).toEqual([["a_1"], ["a%1"], []])
    })

    test("a name that could leave a folder, or that some system cannot hold, is rejected", function* (store) {
      const names = ["", ".", "..", "../a", "a/b", "a\\b", "/a", "c:a", "a\0", "a\n", "é", ".a", "NUL", "x".repeat(241)]
      for (const name of names) {
        for (const call of [
          store.save(name, stateAt(1)),
          store.load(name),
          store.peek(name),
          store.delete(name),
          store.exists(name)
        ]) {
          expect((yield* Effect.flip(call)).reason, JSON.stringify(name)).toBe("invalidName")
        }
      }
      expect(yield* store.list()).toEqual([])
    })

    test("neither the saved bytes nor the loaded ones are shared with the store", function* (store) {
      const mark = bytes(1)
      yield* store.save("a", Checkpoint.addMemory(Checkpoint.make(), "mark", mark))
      mark[0] = 2
      ;(yield* store.load("a")).chunks[0].data.fill(3)
      expect(markOf(yield* store.load("a"))).toBe(1)
    })

    test("state of several megabytes comes back exactly", function* (store) {
      const data = Uint32Array.from({ length: 700_001 }, (_, index) => index)
      yield* store.save("a", stateAt(1).pipe(Checkpoint.addMemory("big", data), Checkpoint.addCustom(1, bytes())))
      expect(Buffer.compare((yield* store.load("a")).chunks[2].data, new Uint8Array(data.buffer))).toBe(0)
    })

    test("a reader sees one whole checkpoint while several writers replace it", function* (store) {
      yield* store.save("a", stateAt(0))
      const writes = Array.from({ length: 10 }, (_, step) =>
        Effect.andThen(store.save("a", stateAt(step + 1)), store.load("a"))
      )
      for (const seen of yield* Effect.all(writes, { concurrency: "unbounded" })) {
        expect(markOf(seen)).toBe(Number(seen.metadata.currentStep))
        expect(markOf(seen)).toBeGreaterThan(0)
      }
    })

    test(
      "a checkpoint too large to load is not saved, and the one before stays",
      function* (store) {
        yield* store.save("a", stateAt(1))
        const error = yield* Effect.flip(store.save("a", Checkpoint.addMemory(stateAt(2), "big", new Uint8Array(1000))))
        expect([error.reason, markOf(yield* store.load("a"))]).toEqual(["tooLarge", 1])
      },
      { maxBytes: "1kB" }
    )

    test(
      "it compresses when asked to",
      function* (store) {
        yield* store.save("a", stateAt(1))
        expect((yield* store.peek("a")).header.compression).toBe(2)
        expect((yield* store.load("a")).chunks).toEqual(stateAt(1).chunks)
      },
      { compression: "zstd" }
    )

    it.effect("invalid options are rejected by name", () =>
      Effect.map(Effect.flip(Effect.provide(Effect.void, layer({ compression: "lz4", maxBytes: 0 }))), (error) =>
        expect(error.problems.map((problem) => problem.option)).toEqual(["compression", "maxBytes"])
      )
    )
  })
