import { accessSync, constants } from "node:fs"
import { delimiter, join } from "node:path"
import { describe, it } from "vitest"

const canRun = (path) => {
  try {
    accessSync(path, constants.X_OK)
    return true
  } catch {
    return false
  }
}

/** The path of the first of these programs that is on the PATH. */
export const findProgram = (...names) =>
  names.flatMap((name) => (process.env.PATH ?? "").split(delimiter).map((folder) => join(folder, name))).find(canRun)

/**
 * A `describe` whose tests need a program, which may go by several names. `suite` is given its path. Without the program
 * they are reported as skipped, or as a failure under `CI=true`.
 */
export const describeWith = (program, title, suite) => {
  const names = [program].flat()
  const path = findProgram(...names)
  if (path !== undefined) return describe(title, () => suite(path))
  const reason = `${names[0]} is not on the PATH`
  return describe(title, () =>
    it(`needs ${names[0]}`, ({ skip }) => {
      if (process.env.CI === "true") throw new Error(`${reason}. .ci/run installs it.`)
      process.stderr.write(`Skipped "${title}": ${reason}.\n`)
      skip(reason)
    })
  )
}
