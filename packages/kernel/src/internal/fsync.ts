/** The steps that make a file durable, as plain promises. */
import { constants } from "node:fs"
import * as fs from "node:fs/promises"
import { dirname } from "node:path"
import * as Predicate from "effect/Predicate"

export const codeOf = (error: unknown): unknown => (Predicate.hasProperty(error, "code") ? error.code : undefined)

/** For `catch`: an error with one of these codes is no failure. */
const ignoreCodes =
  (...codes: ReadonlyArray<unknown>) =>
  (error: unknown): undefined => {
    if (codes.includes(codeOf(error))) return undefined
    throw error
  }

/** For `catch`: a file that is not there is no failure. */
export const ignoreMissing: (error: unknown) => undefined = ignoreCodes("ENOENT")

const withFile = async <A>(opening: Promise<fs.FileHandle>, use: (file: fs.FileHandle) => Promise<A>): Promise<A> => {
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
 * Makes the folder's list of names durable, where that can be done: Windows and some file systems cannot open or sync a
 * folder. The codes that mean so are those that Postgres tolerates. Any other, such as EIO, may mean that a name was lost.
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
  // Each new folder is an entry of the one above it, which a power cut could otherwise take back.
  for (let made = folder; made.length >= first.length; made = dirname(made)) await syncFolder(dirname(made))
}

/** Puts a file at `path`, whole or not at all. A failed fsync is not tried again: the data may be gone by then. */
export const replaceFile = async (
  path: string,
  temporary: string,
  pieces: Iterable<Uint8Array>,
  signal: AbortSignal
): Promise<void> => {
  try {
    await withFile(fs.open(temporary, "wx", 0o600), async (file) => {
      for (const piece of pieces) {
        signal.throwIfAborted()
        // On a disk that is nearly full, a write takes what fits and reports no error.
        for (let at = 0; at < piece.length;) at += (await file.write(piece, at)).bytesWritten
      }
      await file.sync()
    })
    signal.throwIfAborted()
    await fs.rename(temporary, path)
  } catch (error) {
    // The first error is the one to report, and a file that cannot be removed now is swept up later.
    await fs.unlink(temporary).catch(() => undefined)
    throw error
  }
  await syncFolder(dirname(path))
}

/** The first bytes of a regular file. It follows no link out of the folder, and does not wait on a pipe. */
export const readStart = (path: string, count: (length: number) => number): Promise<Uint8Array> =>
  withFile(fs.open(path, constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK), async (file) => {
    const stats = await file.stat()
    if (!stats.isFile()) throw new Error("it is not a regular file")
    const bytes = new Uint8Array(count(stats.size))
    let at = 0
    while (at < bytes.length) {
      const { bytesRead } = await file.read(bytes, at, bytes.length - at, at)
      if (bytesRead === 0) break
      at += bytesRead
    }
    return bytes.subarray(0, at)
  })
