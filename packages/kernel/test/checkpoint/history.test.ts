import { describe, expect } from "@effect/vitest"
import { Checkpoint, CheckpointStoreError } from "@seawall/kernel"
import { FileCheckpointStore } from "@seawall/kernel/files"
import { Effect, Option } from "effect"
import { TestClock } from "effect/testing"
import * as fs from "node:fs"
import { join } from "node:path"
import { makeMemoryBackend, makeStore } from "../../src/internal/checkpoint/store.ts"
import { bytes, latest, managerOn, markOf, seeded, stateAt, temporaryFolder, test, testLogged } from "./support.ts"

/** A store whose files a test can reach. Each `start` is a restart: a new manager, with actor 0 registered. */
const setUp = (options) => {
  const files = new Map()
  const store = makeStore(makeMemoryBackend(files), {})
  const start = (overrides) =>
    Effect.tap(managerOn({ ...store, ...overrides }, options), (manager) => manager.register(0))
  const damage = ({ name }) => (files.get(name)[files.get(name).length - 1] ^= 1)
  const fromRingkernel = (step, createdAtMicros, name = `checkpoint_0_step_${step}`) =>
    store.save(
      name,
      Checkpoint.make({
        currentStep: step,
        createdAtMicros,
        custom: { actor_slot: "0", snapshot_request_id: "1" }
      }).pipe(Checkpoint.addMemory("actor_state", bytes(step)))
    )
  return { files, store, start, damage, fromRingkernel }
}
const saveSteps = (manager, ...steps) => Effect.forEach(steps, (step) => manager.save(0, stateAt(step)))
const steps = (manager) => Effect.map(manager.list(0), (entries) => entries.map(({ step }) => Number(step)))
const ioError = Effect.fail(new CheckpointStoreError({ reason: "io", message: "Permission denied." }))

describe("the order of checkpoints", () => {
  test("after steps 9 and 10 and a restart the latest is 10, and retention counts the older files", function* () {
    const { start } = setUp({ keep: 2, fullEvery: 1 })
    yield* saveSteps(yield* start(), 9, 10)
    const manager = yield* start()
    expect((yield* latest(manager, 0)).step).toBe(10n)
    yield* saveSteps(manager, 11)
    expect(yield* steps(manager)).toEqual([10, 11])
  })

  test("of two checkpoints at one step, keeping 1, the second remains and is valid", function* () {
    const { start, files } = setUp({ keep: 1 })
    const manager = yield* start()
    yield* manager.save(0, stateAt(5, 1))
    yield* manager.save(0, stateAt(5, 2))
    expect([files.size, markOf((yield* latest(yield* start(), 0)).checkpoint)]).toEqual([1, 2])
  })

  test("the last written is the latest, although the step and the clock went back", function* () {
    const { start } = setUp()
    yield* TestClock.setTime(1e9)
    yield* saveSteps(yield* start(), 100)
    yield* TestClock.setTime(5)
    yield* saveSteps(yield* start(), 20, 3)
    expect(yield* steps(yield* start())).toEqual([100, 20, 3])
  })

  test("saves made at once are stored in the order that they were made", function* () {
    const manager = yield* setUp({ keep: 20 }).start()
    const all = Array.from({ length: 12 }, (_, step) => step)
    yield* Effect.forEach(all, (step) => manager.save(0, stateAt(step)), { concurrency: "unbounded" })
    expect(yield* steps(manager)).toEqual(all)
  })

  test("actors and prefixes whose names overlap keep apart, and other files are left alone", function* () {
    const { store, files } = setUp()
    const ids = [1, 10, "a", "A", "a_full", "a%5ffull", "../up", "é".repeat(200), "é".repeat(201)]
    const [manager, other] = [yield* managerOn(store, { keep: 1 }), yield* managerOn(store, { prefix: "checkpoint_1" })]
    yield* store.save("checkpoint_1_step_3_backup", stateAt(99))
    yield* other.save("step", stateAt(98))
    for (const [index, id] of [...ids.entries(), ...ids.entries()]) yield* manager.save(id, stateAt(index))
    for (const [index, id] of ids.entries()) expect((yield* latest(manager, String(id))).step).toBe(BigInt(index))
    expect(files.size).toBe(ids.length + 2)
    expect(yield* manager.loadLatest("nobody")).toEqual(Option.none())
  })

  test("loading can step back one checkpoint at a time", function* () {
    const manager = yield* setUp().start()
    const [first, second] = yield* saveSteps(manager, 1, 2, 3)
    const before = yield* latest(manager, 0, { before: yield* latest(manager, 0) })
    expect([before.name, markOf(before.checkpoint)]).toEqual([second.name, 2])
    expect(yield* manager.loadLatest(0, { before: first })).toEqual(Option.none())
    expect((yield* Effect.flip(manager.loadLatest(0, { before: { name: "gone" } }))).reason).toBe("notFound")
  })
})

describe("deltas and retention", () => {
  test("every fourth checkpoint is full, and a base stays for as long as a delta needs it", function* () {
    const manager = yield* setUp({ keep: 2, fullEvery: 4 }).start()
    const written = yield* saveSteps(manager, 1, 2, 3, 4, 5)
    expect(written.map(({ kind }) => kind)).toEqual(["full", "delta", "delta", "delta", "full"])
    expect(yield* steps(manager)).toEqual([1, 4, 5])
    yield* saveSteps(manager, 6)
    expect(yield* steps(manager)).toEqual([5, 6])
  })

  testLogged("by default, no one damaged file takes every checkpoint with it", function* () {
    for (const keep of [2, 3, 5]) {
      const { start, files } = setUp({ keep })
      const manager = yield* start()
      yield* saveSteps(manager, 1, 2, 3, 4)
      for (let step = 5; step < 12; step++) {
        yield* saveSteps(manager, step)
        for (const file of files.values()) {
          file[70] ^= 1
          expect(Option.isSome(yield* (yield* start()).loadLatest(0))).toBe(true)
          file[70] ^= 1
        }
      }
    }
  })

  test("state that mostly changes is written in full", function* () {
    const manager = yield* setUp().start()
    const save = (value) =>
      manager.save(0, Checkpoint.addMemory(stateAt(value), "fixed", new Uint8Array(512).fill(value)))
    expect([(yield* save(1)).kind, (yield* save(2)).kind]).toEqual(["full", "full"])
  })

  test("memory that is changed in place between saves is seen to have changed", function* () {
    const manager = yield* setUp().start()
    const mark = bytes(1)
    const checkpoint = Checkpoint.addMemory(stateAt(0), "mark", mark)
    yield* manager.save(0, checkpoint)
    mark[0] = 2
    expect([(yield* manager.save(0, checkpoint)).kind, markOf((yield* latest(manager, 0)).checkpoint)]).toEqual([
      "delta",
      2
    ])
  })

  test("bytes that change before the store has them are not stored, in full or as a delta", function* () {
    for (const earlier of [[], [1]]) {
      const { start, store, files } = setUp()
      const mark = bytes(2)
      const manager = yield* start({ save: (name, checkpoint) => (mark[0]++, store.save(name, checkpoint)) })
      yield* saveSteps(manager, ...earlier)
      const error = yield* Effect.flip(manager.save(0, Checkpoint.addMemory(stateAt(2), "mark", mark)))
      expect([error.reason, files.size]).toEqual(["changed", earlier.length])
    }
  })

  test("no delta is written against a base that has gone", function* () {
    const { start, files } = setUp()
    const manager = yield* start()
    yield* saveSteps(manager, 1)
    files.clear()
    expect((yield* manager.save(0, stateAt(2))).kind).toBe("full")
  })

  test("a delta whose base another process deletes during the write is followed by a full checkpoint", function* () {
    const { start, store } = setUp({ keep: 1, fullEvery: 4 })
    const other = yield* start()
    const manager = yield* start({
      save: (name, file) =>
        Effect.andThen(file._tag === "Delta" ? saveSteps(other, 50) : Effect.void, store.save(name, file))
    })
    expect((yield* saveSteps(manager, 1, 2))[1].kind).toBe("full")
    expect(markOf((yield* latest(other, 0)).checkpoint)).toBe(2)
  })

  test("loading lists again when another process deletes what was just listed", function* () {
    const { start, store } = setUp({ keep: 1, fullEvery: 1 })
    const other = yield* start()
    const [first] = yield* saveSteps(other, 1)
    const manager = yield* start({
      load: (name) => Effect.andThen(name === first.name ? saveSteps(other, 2) : Effect.void, store.load(name))
    })
    expect((yield* latest(manager, 0)).step).toBe(2n)
  })

  test("through any saves and restarts, each kept checkpoint loads as it was saved", function* () {
    for (let seed = 0; seed < 25; seed++) {
      const next = seeded(seed)
      const keep = 1 + next(4)
      const { start, files } = setUp({ keep, fullEvery: 1 + next(6) })
      let manager = yield* start()
      for (let mark = 1; mark <= 15; mark++) {
        if (next(5) === 0) manager = yield* start()
        yield* manager.save(0, stateAt(next(4), mark))
        let before
        for (let back = 0; back < Math.min(keep, mark); back++) {
          before = yield* latest(manager, 0, { before })
          expect(before.checkpoint.chunks, `seed ${seed}`).toEqual(stateAt(0, mark - back).chunks)
        }
        expect(files.size).toBeLessThanOrEqual(keep + 1)
      }
    }
  })

  testLogged("a failed deletion is a warning, spares the base, and is retried", function* (warnings) {
    const { start, store } = setUp({ keep: 1, fullEvery: 2 })
    let stuck = true
    const manager = yield* start({ delete: (name) => (stuck && name.includes("delta") ? ioError : store.delete(name)) })
    yield* saveSteps(manager, 1, 2, 3)
    expect([yield* steps(manager), warnings.length]).toEqual([[1, 2, 3], 1])
    stuck = false
    yield* saveSteps(manager, 4)
    expect(yield* steps(manager)).toEqual([3, 4])
  })
})

describe("damage", () => {
  testLogged("a damaged latest checkpoint falls back to the one before, with a warning", function* (warnings) {
    const { start, damage } = setUp()
    const [, , third] = yield* saveSteps(yield* start(), 1, 2, 3)
    damage(third)
    const manager = yield* start()
    expect(markOf((yield* latest(manager, 0)).checkpoint)).toBe(2)
    expect(warnings).toEqual([expect.stringMatching(new RegExp(`${third.name}.*checksum`))])
    expect((yield* manager.stats).damaged).toBe(1)
  })

  testLogged("a damaged or missing base takes its deltas with it, and the next save is full", function* () {
    for (const missing of [false, true]) {
      const { start, damage, files } = setUp()
      const manager = yield* start()
      const base = (yield* saveSteps(manager, 1, 2, 3, 4, 5, 6))[4]
      if (missing) files.delete(base.name)
      else damage(base)
      expect((yield* latest(manager, 0)).step).toBe(4n)
      expect((yield* manager.save(0, stateAt(7))).kind).toBe("full")
    }
  })

  testLogged(
    "a checkpoint known to be damaged does not push an intact one out, and is deleted when it is the oldest",
    function* () {
      const { start, damage, store } = setUp({ keep: 2, fullEvery: 1 })
      damage((yield* saveSteps(yield* start(), 1, 2))[1])
      const manager = yield* managerOn(store, { keep: 2 })
      yield* manager.loadLatest(0)
      yield* saveSteps(manager, 3)
      expect(yield* steps(manager)).toEqual([1, 2, 3])
      yield* saveSteps(manager, 4)
      expect(yield* steps(manager)).toEqual([3, 4])
    }
  )

  test("when every checkpoint is damaged, that is an error and not a fresh start", function* () {
    const { start, files } = setUp()
    const [first, second] = yield* saveSteps(yield* start(), 1, 2)
    files.set(first.name, bytes())
    const error = yield* Effect.flip((yield* start()).loadLatest(0))
    expect([error._tag, files.size]).toEqual(["NoUsableCheckpoint", 2])
    expect(error.problems.map(({ checkpoint }) => checkpoint)).toEqual([second.name, first.name])
  })

  test("a checkpoint that cannot be read just now is an error, and is not skipped", function* () {
    const { start, store, files } = setUp({ fullEvery: 1 })
    const writer = yield* start()
    yield* saveSteps(writer, 1)
    const { name: last } = yield* writer.save(0, Checkpoint.addMemory(stateAt(2), "big", new Uint8Array(5000)))
    for (const [overrides, reason] of [
      [{ load: (name) => (name === last ? ioError : store.load(name)) }, "io"],
      [{ list: () => ioError }, "io"],
      [makeStore(makeMemoryBackend(files), { maxBytes: 2000 }), "tooLarge"]
    ]) {
      expect((yield* Effect.flip((yield* start(overrides)).loadLatest(0))).reason).toBe(reason)
    }
  })

  test("a newer format is an error, and neither it nor its base is ever deleted", function* () {
    const { start, files } = setUp({ keep: 1, fullEvery: 4 })
    const [, newer] = yield* saveSteps(yield* start(), 1, 2)
    files.get(newer.name)[8] = 2
    const manager = yield* start()
    expect((yield* Effect.flip(manager.loadLatest(0))).reason).toBe("unsupported")
    yield* saveSteps(manager, 3, 4, 5, 6, 7)
    expect(yield* steps(manager)).toEqual([1, 2, 7])
  })
})

describe("a folder that ringkernel's manager wrote", () => {
  test("its latest is the last written, and its files count towards retention", function* () {
    const { start, fromRingkernel } = setUp({ keep: 3, fullEvery: 1 })
    yield* Effect.all([fromRingkernel(50, 100n), fromRingkernel(9, 200n), fromRingkernel(10, 300n)])
    yield* fromRingkernel(77, 999n, "checkpoint_1_step_77")
    const manager = yield* start()
    expect(Checkpoint.getMemory((yield* latest(manager, 0)).checkpoint, "actor_state")).toEqual(Option.some(bytes(10)))
    // The test's clock is at 0, before any of its files.
    yield* saveSteps(manager, 2)
    expect([yield* steps(yield* start()), (yield* manager.list(1)).length]).toEqual([[9, 10, 2], 1])
  })

  test("what it writes after Seawall is the latest in turn", function* () {
    const { start, fromRingkernel } = setUp({ keep: 9 })
    yield* fromRingkernel(1, 100n)
    yield* saveSteps(yield* start(), 2, 3)
    yield* fromRingkernel(4, 200n)
    expect((yield* latest(yield* start(), 0)).step).toBe(4n)
    yield* saveSteps(yield* start(), 5)
    expect(yield* steps(yield* start())).toEqual([1, 2, 3, 4, 5])
  })

  testLogged("a file that it was killed while writing is skipped with a warning", function* (warnings) {
    const { start, fromRingkernel, files } = setUp({ keep: 1, fullEvery: 1 })
    yield* fromRingkernel(9, 100n)
    files.set("checkpoint_0_step_10", bytes())
    const manager = yield* start()
    expect([(yield* latest(manager, 0)).step, warnings.length]).toEqual([9n, 1])
    yield* saveSteps(manager, 10)
    expect([(yield* latest(manager, 0)).step, warnings.length, files.size]).toEqual([10n, 1, 1])
  })

  test("the last of our names in string order, which it would load, is the newest full checkpoint", function* () {
    const { start, store } = setUp({ keep: 20, fullEvery: 4 })
    const written = yield* saveSteps(yield* start(), 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14)
    const name = (yield* store.list("checkpoint_0_")).at(-1)
    expect(name).toBe(written[12].name)
    const { custom } = (yield* store.load(name)).metadata
    expect(Object.fromEntries(custom)).toEqual({ actor_slot: "0", snapshot_request_id: "13" })
  })
})

describe("a folder that release 0.1 wrote", () => {
  test("still opens, as it must in every later release", function* () {
    const directory = yield* temporaryFolder
    fs.cpSync(join(import.meta.dirname, "fixtures", "v0.1"), directory, { recursive: true })
    const manager = yield* managerOn(yield* FileCheckpointStore.make({ directory }))
    const seen = []
    for (let found = yield* manager.loadLatest("wave/1"); Option.isSome(found);) {
      const { step, kind, checkpoint } = found.value
      expect(checkpoint.metadata.custom.get("note")).toBe("héllo")
      seen.push([step, kind, checkpoint.chunks.map(({ data }) => data[0])])
      found = yield* manager.loadLatest("wave/1", { before: found.value })
    }
    expect(seen).toEqual([
      [4n, "delta", [3, 7]],
      [10n, "delta", [7, 2, 42]],
      [9n, "full", [7, 1, 42]]
    ])
    expect((yield* latest(manager, 7)).checkpoint.chunks).toEqual(stateAt(5).chunks)
  })
})
