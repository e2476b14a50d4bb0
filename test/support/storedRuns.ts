import * as fs from "node:fs"
import { join } from "node:path"
import { root, scratchFolder } from "./process.ts"

const read = (fixture, file) => fs.readFileSync(join(root, "test/fixtures", fixture, file))

/** Each run's record, state and timeline, as they were when a fixture was written. */
export const expectedOf = (fixture) => JSON.parse(read(fixture, "expected.json").toString())

export const expected = expectedOf("runs-0.1")

/** A copy of a fixture's database, removed when the test ends. */
export const copyOfStore = (fixture = "runs-0.1") => {
  const path = join(scratchFolder(), "runs.db")
  fs.writeFileSync(path, read(fixture, "runs.sqlite"))
  return path
}
