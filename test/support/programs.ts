/** What becomes of tests that need a program which the machine lacks. */
import { describe, it } from "vitest"
import { findProgram } from "./lookup.ts"

const told = new Set()

/** Skips the running test, and says so once for each title. */
export const skipAloud = ({ skip }, title, reason) => {
  if (!told.has(title)) process.stderr.write(`Skipped "${title}": ${reason}.\n`)
  told.add(title)
  skip(reason)
}

/** Skips the running test for want of a program, or fails it under `CI=true`. */
export const skipOrFail = (context, title, reason) => {
  if (process.env.CI === "true") throw new Error(`${reason}. .ci/run installs it.`)
  skipAloud(context, title, reason)
}

/**
 * A `describe` whose tests need a program, which may go by several names. `suite` is given its path. Without the program
 * they are reported as skipped, or as a failure under `CI=true`.
 */
export const describeWith = (program, title, suite) => {
  const names = [program].flat()
  const path = findProgram(...names)
  if (path !== undefined) return describe(title, () => suite(path))
  return describe(title, () =>
    it(`needs ${names[0]}`, (context) => skipOrFail(context, title, `${names[0]} is not on the PATH`))
  )
}
