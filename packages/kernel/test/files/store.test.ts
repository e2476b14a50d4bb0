import { afterEach, describe, expect } from "@effect/vitest"
import { Checkpoint } from "@seawall/kernel"
import { FileCheckpointStore } from "@seawall/kernel/files"
import { Effect, Fiber, Layer } from "effect"
import * as fs from "node:fs"
import { basename, join } from "node:path"
import { vi } from "vitest"
import { temporaryName } from "../../src/files/internal/backend.ts"
import { storeContract } from "../checkpoint/storeContract.ts"
import { managerOn, markOf, stateAt, temporaryFolder, test } from "../checkpoint/support.ts"

/** The real file system, with a hook before each step of a save and a switch that makes it ignore case. */
const disk = vi.hoisted(() => ({ before: undefined, foldCase: false }))
vi.mock("node:fs/promises", async (original) => {
  const real = await original()
  const { basename, dirname, join } = await import("node:path")
  const hooked =
    (step, run) =>
    async (...args) => {
      await disk.before?.(step)
      return run(...args)
    }
  return {
    ...real,
    rename: hooked("rename", real.rename),
    unlink: hooked("unlink", real.unlink),
    async lstat(path) {
      const same = (name) => disk.foldCase && name.toLowerCase() === basename(path).toLowerCase()
      return real.lstat(join(dirname(path), (await real.readdir(dirname(path))).find(same) ?? basename(path)))
    },
    async open(path, ...rest) {
      const file = await real.open(path, ...rest)
      file.write = hooked("write", file.write.bind(file))
      file.sync = hooked(path.endsWith(".tmp") ? "sync file" : "sync folder", file.sync.bind(file))
      return file
    }
  }
})
afterEach(() => void Object.assign(disk, { before: undefined, foldCase: false }))

storeContract("files", (options) =>
  Layer.unwrap(Effect.map(temporaryFolder, (directory) => FileCheckpointStore.layer({ directory, ...options })))
)

const setUp = Effect.gen(function* () {
  const parent = yield* temporaryFolder
  const directory = join(parent, "made", "here")
  return { parent, directory, store: yield* FileCheckpointStore.make({ directory }) }
})
const failAt = (failing, code) => (step) => {
  if (step === failing) throw Object.assign(new Error(code), { code })
}

describe("the store on files", () => {
  test("a file is synced, renamed and its folder synced, and only then does an older one go", function* () {
    const manager = yield* managerOn((yield* setUp).store, { keep: 1, fullEvery: 1 })
    yield* manager.save(0, stateAt(1))
    const steps = []
    disk.before = (step) => steps.at(-1) === step || steps.push(step)
    yield* manager.save(0, stateAt(2))
    expect(steps).toEqual(["write", "sync file", "rename", "sync folder", "unlink", "sync folder"])
  })

  test("a failed write, fsync or rename leaves the old file and no other", function* () {
    const { store, directory } = yield* setUp
    yield* store.save("a", stateAt(1))
    for (const [step, code, reason] of [
      ["write", "ENOSPC", "full"],
      ["sync file", "EDQUOT", "full"],
      ["sync file", "EIO", "io"],
      ["rename", "EACCES", "io"]
    ]) {
      disk.before = failAt(step, code)
      expect((yield* Effect.flip(store.save("a", stateAt(2)))).reason).toBe(reason)
      expect([markOf(yield* store.load("a")), fs.readdirSync(directory)]).toEqual([1, ["a.rkcp"]])
    }
  })

  test("a failed fsync of the folder fails the save, and nothing older is deleted", function* () {
    const manager = yield* managerOn((yield* setUp).store, { keep: 1, fullEvery: 1 })
    const first = yield* manager.save(0, stateAt(1))
    disk.before = failAt("sync folder", "EIO")
    expect((yield* Effect.flip(manager.save(0, stateAt(2)))).reason).toBe("io")
    expect(yield* manager.list(0)).toContainEqual(first)
  })

  test("bytes that change during a save are not stored, even if they change back", function* () {
    const { store, directory } = yield* setUp
    const data = new Uint8Array(3 * 2 ** 20)
    let writes = 0
    disk.before = (step) => step === "write" && (data[1_500_000] = ++writes === 2 ? 1 : 0)
    const error = yield* Effect.flip(store.save("a", Checkpoint.addMemory(Checkpoint.make(), "m", data)))
    expect([error.reason, data[1_500_000], fs.readdirSync(directory)]).toEqual(["changed", 0, []])
  })

  test("a buffer that is transferred away during a save is not stored", function* () {
    const { store } = yield* setUp
    const data = new Uint8Array(3 * 2 ** 20)
    disk.before = () => data.length > 0 && structuredClone(data, { transfer: [data.buffer] })
    expect((yield* Effect.flip(store.save("a", Checkpoint.addMemory(Checkpoint.make(), "m", data)))).reason).toBe(
      "changed"
    )
  })

  test("saving builds no second copy of the state", function* () {
    const { store } = yield* setUp
    const checkpoint = Checkpoint.addMemory(Checkpoint.make(), "m", new Uint8Array(48 * 2 ** 20))
    const manager = yield* managerOn(store)
    const start = process.memoryUsage().arrayBuffers
    const seen = []
    disk.before = () => seen.push(process.memoryUsage().arrayBuffers - start)
    yield* manager.save(0, checkpoint)
    expect(seen.length).toBeGreaterThan(48)
    expect(Math.max(...seen)).toBeLessThan(8 * 2 ** 20)
  })

  test("an interrupted save has cleaned up by the time that it ends", function* () {
    const { store, directory } = yield* setUp
    const fiber = yield* Effect.forkChild(store.save("a", stateAt(1)))
    disk.before = (step) => step === "write" && fiber.interruptUnsafe()
    expect((yield* Fiber.await(fiber))._tag).toBe("Failure")
    expect(fs.readdirSync(directory)).toEqual([])
  })

  test("a link is never followed out of the folder", function* () {
    const { store, directory, parent } = yield* setUp
    const outside = join(parent, "outside.rkcp")
    const content = Buffer.from(yield* Checkpoint.encode(stateAt(1)))
    fs.writeFileSync(outside, content)
    for (const name of ["a", "b"]) fs.symlinkSync(outside, join(directory, `${name}.rkcp`))
    expect(yield* Effect.flip(store.load("a"))).toMatchObject({
      reason: "io",
      message: expect.stringContaining("link")
    })
    expect(yield* store.list()).toEqual(["a", "b"])
    yield* store.save("a", stateAt(2))
    yield* store.delete("b")
    expect([markOf(yield* store.load("a")), fs.readFileSync(outside)]).toEqual([2, content])
  })

  test("a folder that has gone, or is a file, is an error and not an empty store", function* () {
    const { store, directory } = yield* setUp
    fs.rmdirSync(directory)
    expect((yield* Effect.flip(store.list())).reason).toBe("io")
    fs.writeFileSync(directory, "")
    expect((yield* Effect.flip(FileCheckpointStore.make({ directory }))).reason).toBe("io")
  })

  test("where case is ignored, one name does not reach another's checkpoint", function* () {
    const { store } = yield* setUp
    disk.foldCase = true
    yield* store.save("Job", stateAt(1))
    yield* store.save("Job", stateAt(2))
    expect((yield* Effect.flip(store.save("job", stateAt(3)))).reason).toBe("invalidName")
    expect([(yield* Effect.flip(store.load("job"))).reason, yield* store.exists("job")]).toEqual(["notFound", false])
    yield* store.delete("job")
    expect(markOf(yield* store.load("Job"))).toBe(2)
  })

  test("opening removes abandoned temporary files, and none that may be in use or is not its own", function* () {
    const { directory } = yield* setUp
    const put = (name, secondsOld) => {
      const time = Date.now() / 1000 - secondsOld
      fs.writeFileSync(join(directory, name), "")
      fs.utimesSync(join(directory, name), time, time)
      return basename(name)
    }
    const elsewhere = () => temporaryName().replace(/-\w{8}-/, "-00000000-")
    const kept = [put(temporaryName(), 0), put(elsewhere(), 5), put("notes.tmp", 9999)]
    put(elsewhere(), 9999)
    put(temporaryName(), process.uptime() + 5)
    const store = yield* FileCheckpointStore.make({ directory })
    expect([fs.readdirSync(directory).toSorted(), yield* store.list()]).toEqual([kept.toSorted(), []])
  })
})
