/** Builds the SQLite store's errors. Each message is one line that names the file and says what to do. */
import * as Predicate from "effect/Predicate"
import { rootCause } from "../../internal/eventStore/sql.ts"
import { RunStoreError } from "../../RunErrors.ts"

export const storeError = (path: string, reason: RunStoreError["reason"], problem: string): RunStoreError =>
  new RunStoreError({ reason, message: `The run store ${JSON.stringify(path)} ${problem}` })

const FOREIGN = "is not a Seawall store, and was left as it is. Give the path of a store or of a new file."

export const foreignError = (path: string): RunStoreError => storeError(path, "foreign", FOREIGN)

export const missingError = (path: string): RunStoreError =>
  storeError(path, "unavailable", "does not exist, or is an empty file. Check the path.")

export const closedError = (path: string): RunStoreError =>
  storeError(path, "unavailable", "has been closed. Use it only inside the scope of its layer.")

/** By SQLite's primary result code, or by the system's code. */
const reasons: Readonly<Record<string, RunStoreError["reason"]>> = {
  3: "readOnly",
  5: "locked",
  6: "locked",
  8: "readOnly",
  11: "damaged",
  13: "full",
  15: "locked",
  26: "foreign",
  EACCES: "readOnly",
  EPERM: "readOnly",
  EROFS: "readOnly",
  ENOSPC: "full",
  EDQUOT: "full",
  EFBIG: "full"
}

// SQLite reports a quota, a limit on file size, and a lack of space for the WAL's index as these I/O errors.
const IOERR_WRITE = 778
const IOERR_SHMSIZE = 4874

/** A read-only connection has found a journal that must be rolled back first. */
const READONLY_ROLLBACK = 776

const reasonOf = (error: unknown): RunStoreError["reason"] | undefined => {
  if (!Predicate.hasProperty(error, "errcode")) {
    return Predicate.hasProperty(error, "code") ? reasons[String(error.code)] : undefined
  }
  const code = Number(error.errcode)
  return code === IOERR_WRITE || code === IOERR_SHMSIZE ? "full" : reasons[code & 0xff]
}

/** The advice names no option, since a gateway's operator has none. */
const problemOf = (reason: RunStoreError["reason"], detail: string): string => {
  switch (reason) {
    case "foreign":
      return FOREIGN
    case "locked":
      return "is locked by another connection, such as a sqlite3 shell or a VACUUM. End its transaction, or stop that program."
    case "readOnly":
      return "cannot be written. Give this user write access to it, its -wal and -shm files and its folder."
    case "full":
      return `has no room to grow (${detail}). Free some space on its disk, or raise the quota or the limit on file size.`
    case "damaged":
      return `is damaged (${detail}). Keep a copy of it, and restore it from a backup.`
    default:
      return `cannot be used (${detail}). Check the path, its permissions and the disk.`
  }
}

/** Converts an error of SQLite or of the file system. */
export const toStoreError = (path: string, error: unknown): RunStoreError => {
  if (error instanceof RunStoreError) return error
  const root = rootCause(error)
  if (Predicate.hasProperty(root, "errcode") && root.errcode === READONLY_ROLLBACK) {
    const problem = "holds a write that a crash cut off. Open it once for writing, which undoes that write."
    return storeError(path, "readOnly", problem)
  }
  const detail = (root instanceof Error ? root.message : String(root)).replaceAll(/\s+/g, " ")
  const reason = reasonOf(root) ?? "unavailable"
  return storeError(path, reason, problemOf(reason, detail))
}
