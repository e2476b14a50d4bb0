/** File operations that survive a power cut, as plain promises. */
import * as fs from "node:fs/promises"
import { dirname } from "node:path"
import * as Predicate from "effect/Predicate"

export const codeOf = (error: unknown): unknown => (Predicate.hasProperty(error, "code") ? error.code : undefined)

/** For `catch`: ignores an error with one of these codes. */
const ignoreCodes =
  (...codes: ReadonlyArray<unknown>) =>
  (error: unknown): undefined => {
    if (codes.includes(codeOf(error))) return undefined
    throw error
  }

export const ignoreMissing: (error: unknown) => undefined = ignoreCodes("ENOENT")

export const withFile = async <A>(
  opening: Promise<fs.FileHandle>,
  use: (file: fs.FileHandle) => Promise<A>
): Promise<A> => {
  const file = await opening
  try {
    return await use(file)
  } finally {
    await file.close()
  }
}

/** Windows syncs only a file that is open for writing. */
export const syncFile = (path: string): Promise<void> => withFile(fs.open(path, "r+"), (file) => file.sync())

/**
 * Makes the folder's entries durable, where possible: Windows and some file systems cannot open or sync a folder. The
 * ignored codes are those that Postgres ignores. Any other, such as EIO, may mean that an entry was lost.
 */
export const syncFolder = async (folder: string): Promise<void> => {
  if (process.platform === "win32") return
  const handle = await fs.open(folder, "r").catch(ignoreCodes("EISDIR", "EACCES"))
  try {
    await handle?.sync().catch(ignoreCodes("EINVAL", "EBADF"))
  } finally {
    await handle?.close()
  }
}

export const makeFolder = async (folder: string): Promise<void> => {
  const first = await fs.mkdir(folder, { recursive: true })
  if (first === undefined) return
  // Each new folder is an entry of its parent, which a power cut could otherwise lose.
  for (let made = folder; made.length >= first.length; made = dirname(made)) await syncFolder(dirname(made))
}
