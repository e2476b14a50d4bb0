/** Finds the system's programs. The benchmarks use this too, so it has types. */
import { execFileSync } from "node:child_process"
import { accessSync, constants, existsSync, readdirSync, realpathSync, statSync } from "node:fs"
import { delimiter, dirname, join } from "node:path"

const canRun = (path: string): boolean => {
  try {
    accessSync(path, constants.X_OK)
    return statSync(path).isFile()
  } catch {
    return false
  }
}

const onPath = (name: string): ReadonlyArray<string> =>
  (process.env["PATH"] ?? "")
    .split(delimiter)
    .map((folder) => join(folder, name))
    .filter(canRun)

/** The path of the first of these programs that is on the PATH. */
export const findProgram = (...names: ReadonlyArray<string>): string | undefined => names.flatMap(onPath)[0]

export interface Postgres {
  /** The folder that holds both `postgres` and `initdb`. */
  readonly bin: string
  /** Such as "15.14". */
  readonly version: string
  readonly major: number
}

/** Debian keeps each version in a folder here, off the PATH. */
const DEBIAN = "/usr/lib/postgresql"
const OLDEST = 15

/** What is lacking when `findPostgres` finds nothing. */
export const POSTGRES_NEEDED: string = `Postgres ${OLDEST} or later, with postgres and initdb on the PATH or in ${DEBIAN}/*/bin`

/** The first server on the PATH, or else the newest of Debian's. One that is too old is passed over. */
export const findPostgres = (debian: string = DEBIAN): Postgres | undefined => {
  const versions = existsSync(debian) ? readdirSync(debian).filter((name) => /^\d/.test(name)) : []
  const folders = [
    ...onPath("postgres").map((path) => dirname(realpathSync(path))),
    ...versions.toSorted((a, b) => parseFloat(b) - parseFloat(a)).map((name) => join(debian, name, "bin"))
  ]
  for (const bin of folders) {
    if (!canRun(join(bin, "postgres")) || !canRun(join(bin, "initdb"))) continue
    const banner = execFileSync(join(bin, "postgres"), ["--version"], { encoding: "utf8" })
    const version = /\d[\w.]*/.exec(banner)?.[0] ?? ""
    const major = parseInt(version, 10)
    if (major >= OLDEST) return { bin, version, major }
  }
  return undefined
}
