import { describe, expect } from "@effect/vitest"
import { Effect, Option } from "effect"
import { spawnSync } from "node:child_process"
import * as fs from "node:fs"
import { dirname } from "node:path"
import {
  appendOf,
  open,
  otherConnection,
  run,
  seeded,
  temporaryPath,
  test,
  textsOf,
  underSizeLimit,
  writer
} from "./support.ts"

describe.skipIf(process.platform === "win32")("real processes", { timeout: 300_000 }, () => {
  test("SIGKILL loses no acknowledged append, and leaves none in part", function* () {
    const [path, pick] = [yield* temporaryPath, seeded(11)]
    for (let kill = 0; kill < 6; kill++) {
      const { end, printed, stderr } = yield* run([...writer, "endless", path], 8 + pick(500))
      expect(end, stderr).toBe("SIGKILL")
      yield* Effect.gen(function* () {
        const store = yield* open(path, { readOnly: kill % 2 === 0 })
        for (const [id, acknowledged] of new Map(printed)) {
          const { seq, hash } = Option.getOrThrow(yield* store.get(id))
          const events = yield* store.read(id, 0, Infinity)
          expect([acknowledged, acknowledged + 2]).toContain(seq)
          expect([events.length, events.at(-1).hash]).toEqual([seq, hash])
        }
      }).pipe(Effect.scoped)
    }
    expect((yield* otherConnection(path)).prepare("PRAGMA integrity_check").all()).toEqual([{ integrity_check: "ok" }])
  })

  test("three processes make one file together, and each sequence number in a log goes to one of them", function* () {
    const path = yield* temporaryPath
    const one = run([...writer, "compete", path, "100"])
    const results = yield* Effect.all([one, one, one], { concurrency: 3 })
    for (const { end, stderr } of results) expect(end, stderr).toBe(0)
    const log = yield* textsOf(yield* open(path), "a")
    expect(results.flatMap(({ printed }) => printed).toSorted(([a], [b]) => a - b)).toEqual(
      log.map((pid, at) => [at + 1, pid])
    )
    expect(log).toHaveLength(300)
  })

  test("opening a file twice keeps the first store's locks, so no other process removes its WAL", function* () {
    const path = yield* temporaryPath
    const store = yield* open(path)
    yield* store.append(appendOf("a", 0))
    yield* Effect.scoped(open(path))
    expect((yield* run([...writer, "compete", path, "1"])).end).toBe(0)
    expect(fs.existsSync(`${path}-wal`)).toBe(true)
    yield* store.append(appendOf("a", 2))
    expect((yield* run([...writer, "compete", path, "1"])).printed[0][0]).toBe(4)
  })

  test("a file or folder that cannot be written is rejected until it can", function* () {
    const { printed, stderr } = yield* run([...writer, "permissions", yield* temporaryPath])
    expect(printed, stderr).toEqual([
      ["readOnly", true, "ok"],
      ["readOnly", true, "ok"]
    ])
  })

  const onlyTheLargeFails = [
    ["ok", "full", "ok"],
    ["c", "a"]
  ]

  test("a limit on file size fails the append that passes it, and not the rest of its batch", function* () {
    const { printed, stderr } = yield* run([...underSizeLimit(2000), ...writer, "large", yield* temporaryPath])
    expect(printed, stderr).toEqual(onlyTheLargeFails)
  })

  // The mount is in a namespace of the child's own, and goes when the child does.
  const inSmallDisk = (folder) => ["-rm", "sh", "-c", 'mount -t tmpfs -o size=1m tmpfs "$0" && exec "$@"', folder]
  const canMount = spawnSync("unshare", [...inSmallDisk(import.meta.dirname), "true"]).status === 0

  describe.skipIf(!canMount)("where a small tmpfs can be mounted", () => {
    const onSmallDisk = (mode) =>
      Effect.flatMap(temporaryPath, (path) => run(["unshare", ...inSmallDisk(dirname(path)), ...writer, mode, path]))

    test("a full disk fails appends but not reads, and the open store goes on once there is space", function* () {
      const { printed, stderr } = yield* onSmallDisk("fill")
      expect(printed, stderr).toEqual([
        ["full", 1],
        ["ok", 2]
      ])
    })

    test("an append that is larger than the disk does not fail the rest of its batch", function* () {
      const { printed, stderr } = yield* onSmallDisk("large")
      expect(printed, stderr).toEqual(onlyTheLargeFails)
    })
  })

  test("Node's notice about SQLite is not printed, and other warnings are", function* () {
    const { stderr } = yield* run([...writer, "warn", yield* temporaryPath])
    expect(stderr).toContain("Something else is new")
    expect(stderr).not.toContain("SQLite")
  })
})
