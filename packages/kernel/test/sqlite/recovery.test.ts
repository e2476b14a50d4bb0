/** Files that SQLite left unfinished: in the middle of a checkpoint, which copies the WAL into the file, or half made. */
import { describe, expect } from "@effect/vitest"
import { Effect, Fiber } from "effect"
import * as fs from "node:fs"
import { dirname } from "node:path"
import { DatabaseSync } from "node:sqlite"
import { vi } from "vitest"
import { describeWithFaults } from "../../../../test/support/strace.ts"
import { largeText } from "../eventStore/fixtures/appends.ts"
import {
  appendOf,
  filesIn,
  open,
  outcomeOf,
  otherConnection,
  run,
  temporaryPath,
  test,
  textsOf,
  turns,
  underSizeLimit,
  writer
} from "./support.ts"

const grow = (path, count) => [...writer, "grow", path, String(count)]

/** Whether the file is shorter than its header says. No store may be open on it in this process. */
const isUnfinished = (path) => {
  const bytes = fs.readFileSync(path)
  return bytes.readUInt32BE(28) * bytes.readUInt16BE(16) > bytes.length
}

const tryOpen = (path, options) => outcomeOf(Effect.scoped(open(path, options)))

/** Reads the log, first without writing, which repairs nothing. Returns the log's length. */
const expectWhole = Effect.fnUntraced(function* (path) {
  const lengths = []
  for (const readOnly of [true, false]) {
    const texts = yield* Effect.scoped(Effect.flatMap(open(path, { readOnly }), (store) => textsOf(store, "a")))
    expect(texts.findIndex((text, at) => text !== largeText(at + 1))).toBe(-1)
    lengths.push(texts.length)
  }
  const check = Effect.map(otherConnection(path), (database) => database.prepare("PRAGMA integrity_check").all())
  expect(yield* Effect.scoped(check)).toEqual([{ integrity_check: "ok" }])
  expect(lengths[1]).toBe(lengths[0])
  return lengths[0]
})

/** A store that was filled to a limit on file size and then closed, and the number of events in it. */
const filled = Effect.gen(function* () {
  const path = yield* temporaryPath
  const { end, printed, stderr } = yield* run([...underSizeLimit(12_288), ...grow(path, 1000)])
  expect([end, printed.at(-1), isUnfinished(path)], stderr).toEqual([0, "full", true])
  return { path, acknowledged: printed.at(-2) }
})

describe.skipIf(process.platform === "win32")("unfinished files", { timeout: 300_000 }, () => {
  test("a store that reached a limit on file size opens under the limit, and whole once it is lifted", function* () {
    const { path, acknowledged } = yield* filled
    const again = yield* run([...underSizeLimit(12_288), ...grow(path, 1)])
    expect([again.end, again.printed], again.stderr).toEqual([0, ["full"]])
    expect(yield* expectWhole(path)).toBe(acknowledged)
    expect((yield* run(grow(path, 1))).printed).toEqual([acknowledged + 1])
  })

  test("without its WAL, such a store is damaged", function* () {
    const { path } = yield* filled
    fs.rmSync(`${path}-wal`)
    expect([yield* tryOpen(path, { readOnly: true }), yield* tryOpen(path)]).toEqual(["damaged", "damaged"])
  })

  test("another application's file in that state is foreign, and not a byte in its folder changes", function* () {
    const { path } = yield* filled
    fs.writeFileSync(path, fs.readFileSync(path).fill(0, 68, 72))
    fs.rmSync(`${path}-shm`)
    const before = filesIn(dirname(path))
    expect([yield* tryOpen(path, { readOnly: true }), yield* tryOpen(path)]).toEqual(["foreign", "foreign"])
    expect(filesIn(dirname(path))).toEqual(before)
  })

  test("every open beside a live writer succeeds", function* () {
    const path = yield* temporaryPath
    yield* Effect.scoped(open(path))
    const writing = yield* Effect.forkChild(run(grow(path, 800)))
    const outcomes = new Set()
    for (let count = 0; writing.pollUnsafe() === undefined; count++) {
      outcomes.add(yield* tryOpen(path, { readOnly: count % 2 === 0, busyTimeout: "1 minute" }))
      yield* turns(1)
    }
    expect([[...outcomes], (yield* Fiber.join(writing)).printed.at(-1)]).toEqual([["ok"], 800])
  })

  test("a half-made store that another process rolls back during the open is not foreign", function* () {
    const path = yield* temporaryPath
    yield* Effect.scoped(open(path))
    const reading = vi.spyOn(DatabaseSync.prototype, "prepare").mockImplementationOnce(function (query) {
      reading.mockRestore()
      fs.truncateSync(path)
      return this.prepare(query)
    })
    expect(yield* tryOpen(path)).toBe("ok")
  })

  describeWithFaults("with a fault at a chosen system call", (inject) => {
    const killedAt = Effect.fnUntraced(function* (file, call, when, command) {
      const { end, printed, stderr } = yield* run([...inject(file, call, `signal=KILL:when=${when}`), ...command])
      expect(end, stderr).toBe("SIGKILL")
      return printed.at(-1)
    })

    // Once a store is made, only checkpoints write to the file itself: about 900 pages each, the header first.
    for (const { moment, call, when, count, unfinished } of [
      { moment: "after a checkpoint's first page", call: "pwrite64", when: 2, count: 200, unfinished: true },
      { moment: "in the middle of the second checkpoint", call: "pwrite64", when: 1300, count: 200, unfinished: true },
      { moment: "before a checkpoint's fsync", call: "fsync", when: 1, count: 200, unfinished: false },
      { moment: "in the checkpoint that closing makes", call: "pwrite64", when: 100, count: 20, unfinished: true }
    ]) {
      test(`a kill ${moment} loses nothing`, function* () {
        const path = yield* temporaryPath
        yield* Effect.scoped(open(path))
        const acknowledged = yield* killedAt(path, call, when, grow(path, count))
        expect(isUnfinished(path)).toBe(unfinished)
        expect([acknowledged, acknowledged + 1]).toContain(yield* expectWhole(path))
      })
    }

    // A new file is written twice with a rollback journal: for its tables, and to switch it to WAL.
    for (const { moment, call, when } of [
      { moment: "after its first page", call: "pwrite64", when: 2 },
      { moment: "before its first fsync", call: "fsync", when: 1 },
      { moment: "in its switch to WAL", call: "fsync", when: 2 }
    ]) {
      test(`a new file whose creator was killed ${moment} is finished by the next writer`, function* () {
        const path = yield* temporaryPath
        yield* killedAt(path, call, when, grow(path, 1))
        expect(fs.readdirSync(dirname(path))).toEqual(["runs.db", "runs.db-journal"])
        expect(yield* Effect.flip(Effect.scoped(open(path, { readOnly: true })))).toMatchObject({
          reason: "readOnly",
          message: expect.stringContaining("a write that a crash cut off. Open it once for writing")
        })
        yield* Effect.scoped(Effect.flatMap(open(path), (store) => store.append(appendOf("a", 0, [largeText(1)]))))
        expect(yield* expectWhole(path)).toBe(1)
      })
    }

    test("a commit that was killed before its fsync is synced before a writer can read it", function* () {
      const path = yield* temporaryPath
      yield* Effect.scoped(open(path))
      const acknowledged = yield* killedAt(`${path}-wal`, "fsync", 5, grow(path, 10))
      const { end, stderr } = yield* run([...inject(`${path}-wal`, "fsync", "error=EIO"), ...grow(path, 0)])
      expect([end, stderr]).toEqual([1, expect.stringContaining("cannot be used (EIO: i/o error, fsync)")])
      expect(yield* expectWhole(path)).toBe(acknowledged + 1)
    })

    test("a full disk during a checkpoint loses nothing", function* () {
      const path = yield* temporaryPath
      yield* Effect.scoped(open(path))
      const { printed, stderr } = yield* run([...inject(path, "pwrite64", "error=ENOSPC:when=50+"), ...grow(path, 100)])
      expect([printed.at(-1), isUnfinished(path)], stderr).toEqual([100, true])
      expect(yield* expectWhole(path)).toBe(100)
    })
  })
})
