/**
 * Creates and checks the file before SQLite may write to it. An existing database is opened only through SQLite, since
 * closing any descriptor of a file drops every POSIX lock that the process holds on it, even those of other
 * connections.
 */
import * as fs from "node:fs"
import { dirname } from "node:path"
import { pathToFileURL } from "node:url"
import * as Effect from "effect/Effect"
import { codeOf, ignoreMissing, makeFolder, syncFile, syncFolder } from "../../internal/fsync.ts"
import type { RunStoreError } from "../../RunErrors.ts"
import { loadSqlite } from "./connection.ts"
import { foreignError, missingError, storeError, toStoreError } from "./errors.ts"
import { APPLICATION_ID } from "./schema.ts"

export interface OpenOptions {
  readonly path: string
  readonly readOnly: boolean
  readonly create: boolean
  readonly busyMillis: number
}

const tryOnFile = <A>(path: string, call: () => A): Effect.Effect<A, RunStoreError> =>
  Effect.try({ try: call, catch: (error) => toStoreError(path, error) })

const stat = (path: string): Effect.Effect<fs.BigIntStats | undefined, RunStoreError> =>
  tryOnFile(path, () => fs.statSync(path, { bigint: true, throwIfNoEntry: false }))

/** SQLite copies this file's mode to the -wal and -shm files. */
const createPrivateFile = async (path: string): Promise<void> => {
  await makeFolder(dirname(path))
  try {
    fs.closeSync(fs.openSync(path, "wx", 0o600))
  } catch (error) {
    if (codeOf(error) !== "EEXIST") throw error
  }
  await syncFolder(dirname(path))
}

/**
 * An immutable connection takes no lock, creates no file, and does not recover another application's journal or WAL. It
 * sees only the main file, so it can tell which application owns the file, but not whether the file is intact.
 */
const hasOurHeader = (path: string): boolean => {
  // An unfinished WAL checkpoint or first commit leaves a file shorter than its header says. SQLite reads such a header
  // only with `writable_schema`, which it ignores in defensive mode, the default in later releases of Node.
  const options = { readOnly: true, defensive: false }
  const database = new (loadSqlite().DatabaseSync)(`${pathToFileURL(path).href}?immutable=1`, options)
  try {
    database.exec("PRAGMA writable_schema = ON")
    return database.prepare("PRAGMA application_id").get()?.["application_id"] === APPLICATION_ID
  } finally {
    database.close()
  }
}

const rejectForeignFile = (path: string): Effect.Effect<void, RunStoreError> =>
  tryOnFile(path, () => hasOurHeader(path)).pipe(
    Effect.flatMap((isOurs) => (isOurs ? Effect.void : Effect.fail(foreignError(path)))),
    // Another process may just have rolled back a half-made store, which empties the file.
    Effect.catch((error) => Effect.flatMap(stat(path), (now) => (now?.size === 0n ? Effect.void : Effect.fail(error))))
  )

/**
 * Checks that the path holds a store, or an empty file that may become one. Returns an effect that checks that the path
 * still leads to that file, since SQLite would go on committing to a deleted one.
 */
export const prepareFile: (options: OpenOptions) => Effect.Effect<Effect.Effect<void, RunStoreError>, RunStoreError> =
  Effect.fnUntraced(function* ({ path, readOnly, create }) {
    if (create && (yield* stat(path)) === undefined) {
      yield* Effect.tryPromise({ try: () => createPrivateFile(path), catch: (error) => toStoreError(path, error) })
    }
    const found = yield* stat(path)
    if (found === undefined) return yield* missingError(path)
    if (!found.isFile()) return yield* storeError(path, "foreign", "is not a regular file. Give the path of a file.")
    if (found.size === 0n && !create) return yield* missingError(path)
    if (found.size > 0n) yield* rejectForeignFile(path)
    // SQLite would fall back to reading, and leave -wal and -shm files that are read-only too.
    if (!readOnly) yield* tryOnFile(path, () => fs.accessSync(path, fs.constants.W_OK))

    const moved = "was moved, replaced or deleted while open. Put it back, or restart."
    return Effect.flatMap(stat(path), (now) =>
      now?.ino === found.ino && now.dev === found.dev
        ? Effect.void
        : Effect.fail(storeError(path, "unavailable", moved))
    )
  })

/**
 * SQLite recovers a commit whose process was killed before its fsync, and does not sync it. A writer would then
 * acknowledge or act on events that a power cut could lose. Opening the -wal file is safe: SQLite holds no lock on it.
 */
export const syncWal = (path: string): Effect.Effect<void, RunStoreError> =>
  Effect.tryPromise({
    try: () => syncFile(`${fs.realpathSync(path)}-wal`).catch(ignoreMissing),
    catch: (error) => toStoreError(path, error)
  })
