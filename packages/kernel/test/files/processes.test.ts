import { describe, expect } from "@effect/vitest"
import { FileCheckpointStore } from "@seawall/kernel/files"
import { Effect } from "effect"
import { execFile, spawnSync } from "node:child_process"
import * as fs from "node:fs"
import { join } from "node:path"
import { latest, managerOn, markOf, temporaryFolder, test } from "../checkpoint/support.ts"

const writer = [process.execPath, "--conditions=seawall-source", join(import.meta.dirname, "fixtures", "writer.ts")]

const run = (command, ...args) =>
  Effect.callback((resume) => {
    execFile(command, args, (error, stdout, stderr) =>
      resume(
        Effect.succeed({
          error,
          stderr,
          printed: stdout
            .split("\n")
            .filter(Boolean)
            .map((line) => JSON.parse(line))
        })
      )
    )
  })

const survivesFullDisk = [{ reason: "full", step: 1, files: 1, later: 3 }]

describe.skipIf(process.platform === "win32")("real processes", { timeout: 300_000 }, () => {
  test("SIGKILL at any write or fsync loses nothing that was acknowledged, and leaves no litter", function* () {
    const directory = yield* temporaryFolder
    let [acknowledged, littered] = [0, 0]
    // A full checkpoint takes 4 writes and 2 fsyncs, the deletions after it 1 fsync each, and a delta 2 and 2.
    for (const moment of [11, 1, 3, 5, 6, 7, 9, 10, 12, 13, 16]) {
      const { error, printed } = yield* run(...writer, "crash", directory, String(moment))
      expect(error?.signal).toBe("SIGKILL")
      acknowledged = printed.at(-1) ?? acknowledged
      littered += fs.readdirSync(directory).filter((name) => name.endsWith(".tmp")).length

      const manager = yield* managerOn(yield* FileCheckpointStore.make({ directory }))
      const { step, checkpoint } = yield* latest(manager, 0)
      expect([acknowledged, acknowledged + 1]).toContain(Number(step))
      expect([markOf(checkpoint), (yield* manager.stats).damaged]).toEqual([Number(step), 0])
      expect(fs.readdirSync(directory).filter((name) => !name.endsWith(".rkcp"))).toEqual([])
      acknowledged = Number(step)
    }
    expect(littered, "kills in the middle of a write").toBeGreaterThan(3)
  })

  test("a limit on file size fails the save, and leaves the earlier checkpoint whole", function* () {
    const { printed, stderr } = yield* run(
      "sh",
      "-c",
      'ulimit -f 1000 && exec "$@"',
      "sh",
      ...writer,
      "fill",
      yield* temporaryFolder
    )
    expect(printed, stderr).toEqual(survivesFullDisk)
  })

  // The mount is in a namespace of the child's own, and goes when the child does.
  const inSmallDisk = (folder) => ["-rm", "sh", "-c", 'mount -t tmpfs -o size=1m tmpfs "$0" && exec "$@"', folder]
  const canMount = spawnSync("unshare", [...inSmallDisk(import.meta.dirname), "true"]).status === 0

  describe.skipIf(!canMount)("where a small tmpfs can be mounted", () => {
    test("a full disk fails the save, and leaves the earlier checkpoint whole", function* () {
      const folder = yield* temporaryFolder
      const { printed, stderr } = yield* run("unshare", ...inSmallDisk(folder), ...writer, "fill", folder)
      expect(printed, stderr).toEqual(survivesFullDisk)
    })
  })

  test("two processes that write one actor to one folder leave its latest checkpoint whole", function* () {
    const directory = yield* temporaryFolder
    const one = run(...writer, "share", directory, "40")
    for (const { error, printed } of yield* Effect.all([one, one], { concurrency: 2 })) {
      expect([error, printed.length]).toEqual([null, 40])
    }
    const manager = yield* managerOn(yield* FileCheckpointStore.make({ directory }))
    const { step, checkpoint } = yield* latest(manager, 0)
    expect([markOf(checkpoint), (yield* manager.stats).damaged]).toEqual([Number(step), 0])
  })
})
