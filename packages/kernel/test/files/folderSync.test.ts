/** Some file systems cannot sync a folder. strace injects their errors into real processes. */
import { expect } from "@effect/vitest"
import * as fs from "node:fs"
import { join } from "node:path"
import { describeWithFaults } from "../../../../test/support/strace.ts"
import { run, temporaryFolder, test, writer } from "../sqlite/support.ts"

const checkpointWriter = [...writer.slice(0, -1), join(import.meta.dirname, "fixtures", "writer.ts")]

describeWithFaults("syncing a folder", (inject) => {
  // Saves three checkpoints, of which the third has the first two deleted.
  const saveThree = (folder) => [...checkpointWriter, "share", folder, "3"]
  const appendThree = (folder) => [...writer, "grow", join(folder, "runs.db"), "3"]

  for (const [store, command] of [
    ["checkpoint files", saveThree],
    ["a new SQLite store", appendThree]
  ]) {
    for (const code of ["EINVAL", "EBADF"]) {
      test(`${code} from fsync is tolerated by ${store}`, function* () {
        const folder = yield* temporaryFolder
        const { printed, stderr } = yield* run([...inject(folder, "fsync", `error=${code}`), ...command(folder)])
        expect([printed, stderr]).toEqual([[1, 2, 3], expect.stringContaining("INJECTED")])
      })
    }

    test(`EIO from fsync fails ${store}`, function* () {
      const folder = yield* temporaryFolder
      const { end, printed, stderr } = yield* run([...inject(folder, "fsync", "error=EIO"), ...command(folder)])
      expect([end, printed, stderr]).toEqual([1, [], expect.stringContaining("EIO: i/o error, fsync")])
    })
  }

  for (const [call, code, printed] of [
    ["fsync", "EINVAL", [1, 2, 3]],
    ["openat", "EACCES", [1, 2, 3]],
    ["openat", "EISDIR", [1, 2, 3]],
    ["openat", "EINVAL", []],
    ["fsync", "EACCES", []]
  ]) {
    test(`${code} from ${call} on a new folder's parent is ${printed.length > 0 ? "tolerated" : "a failure"}`, function* () {
      const parent = yield* temporaryFolder
      const result = yield* run([...inject(parent, call, `error=${code}`), ...saveThree(join(parent, "new"))])
      expect(result).toMatchObject({ printed, stderr: expect.stringContaining("INJECTED") })
    })
  }

  test("EINVAL from the fsync of a file is a failure", function* () {
    const folder = yield* temporaryFolder
    const { printed, stderr } = yield* run([...inject(undefined, "fsync", "error=EINVAL"), ...saveThree(folder)])
    expect([printed, fs.readdirSync(folder), stderr]).toEqual([[], [], expect.stringContaining("Could not save")])
  })
})
