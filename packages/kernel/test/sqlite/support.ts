import { SqliteStore } from "@seawall/kernel/sqlite"
import { Effect } from "effect"
import { spawn } from "node:child_process"
import { hash } from "node:crypto"
import * as fs from "node:fs"
import { join } from "node:path"
import { DatabaseSync } from "node:sqlite"
import { temporaryFolder } from "../checkpoint/support.ts"
import { storesOf } from "../eventStore/support.ts"

export * from "../eventStore/support.ts"
export { temporaryFolder }

export const temporaryPath = Effect.map(temporaryFolder, (folder) => join(folder, "runs.db"))

export const open = (path, options = {}) => storesOf(SqliteStore.layer({ path, ...options }))

/** Another program's connection to the file. */
export const otherConnection = (path) =>
  Effect.acquireRelease(
    Effect.sync(() => new DatabaseSync(path)),
    (database) => Effect.sync(() => database.close())
  )

/** The commits in a store's WAL: the frames whose header holds the size of the database. */
export const commitsIn = (path) => {
  const wal = fs.readFileSync(`${path}-wal`)
  let commits = 0
  for (let at = 32; at < wal.length; at += 24 + wal.readUInt32BE(8)) commits += Number(wal.readUInt32BE(at + 4) > 0)
  return commits
}

export const writer = [process.execPath, "--conditions=seawall-source", join(import.meta.dirname, "fixtures/writer.ts")]

/** Runs a command to its end, or kills it once it has printed `lines` lines. */
export const run = ([command, ...args], lines = Infinity) =>
  Effect.callback((resume) => {
    const child = spawn(command, args)
    let [stdout, stderr] = ["", ""]
    child.stderr.on("data", (chunk) => (stderr += chunk))
    child.stdout.on("data", (chunk) => (stdout += chunk).split("\n").length > lines && child.kill("SIGKILL"))
    child.on("close", (code, signal) => {
      const printed = stdout
        .split("\n")
        .slice(0, -1)
        .map((line) => JSON.parse(line))
      resume(Effect.succeed({ end: signal ?? code, stderr, printed }))
    })
    return Effect.sync(() => child.kill("SIGKILL"))
  })

/** The name and the hash of each file in a folder. */
export const filesIn = (folder) =>
  fs.readdirSync(folder).map((name) => [name, hash("sha256", fs.readFileSync(join(folder, name)))])
