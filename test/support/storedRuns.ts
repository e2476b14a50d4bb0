import * as fs from "node:fs"
import { join } from "node:path"
import { root, scratchFolder } from "./process.ts"

const folder = join(root, "test/fixtures/runs-0.1")

/** Each run's record, state and timeline, as release 0.1 gave them. */
export const expected = JSON.parse(fs.readFileSync(join(folder, "expected.json"), "utf8"))

/** A copy of the database that release 0.1 wrote, removed when the test ends. */
export const copyOfStore = () => {
  const path = join(scratchFolder(), "runs.db")
  fs.writeFileSync(path, fs.readFileSync(join(folder, "runs.sqlite")))
  return path
}
