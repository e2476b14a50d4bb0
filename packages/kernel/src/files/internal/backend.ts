/** Keeps checkpoints as files in a folder, written atomically, and removes the temporary files of dead processes. */
import { createHash, randomBytes } from "node:crypto"
import { constants } from "node:fs"
import * as fs from "node:fs/promises"
import { hostname } from "node:os"
import { dirname, join } from "node:path"
import * as Effect from "effect/Effect"
import { CheckpointStoreError, InvalidCheckpoint } from "../../CheckpointErrors.ts"
import { quote } from "../../internal/checkpoint/format/errors.ts"
import { type Backend, notFound } from "../../internal/checkpoint/store.ts"
import { codeOf, ignoreMissing, makeFolder, syncFolder, withFile } from "../../internal/fsync.ts"

/** A temporary file that has not been written for this long is abandoned, whichever process owns it. */
const ABANDONED_AFTER_MILLIS = 600_000

const thisHost = (): string => createHash("sha256").update(hostname()).digest("hex").slice(0, 8)

/** The name says which process is writing the file, so that it can be removed once that process is dead. */
export const temporaryName = (): string => `.seawall-${thisHost()}-${process.pid}-${randomBytes(8).toString("hex")}.tmp`

const isRunning = (pid: number): boolean => {
  try {
    return process.kill(pid, 0)
  } catch (error) {
    return codeOf(error) !== "ESRCH"
  }
}

// These are the file system's times, so they are compared with the system's clock and not with Effect's.
const isAbandoned = (host: string, pid: number, modified: number): boolean => {
  const idle = Date.now() - modified
  if (idle > ABANDONED_AFTER_MILLIS) return true
  if (host !== thisHost()) return false
  // A container's process has the same id after every restart.
  return pid === process.pid ? idle > process.uptime() * 1000 : !isRunning(pid)
}

/** Removes temporary files that crashes left. A wrong guess fails one save of another process, and loses nothing. */
const removeAbandoned = async (folder: string): Promise<void> => {
  for (const name of await fs.readdir(folder)) {
    const [, host, pid] = /^\.seawall-([\da-f]{8})-(\d+)-[\da-f]{16}\.tmp$/.exec(name) ?? []
    if (host === undefined) continue
    const path = join(folder, name)
    try {
      if (isAbandoned(host, Number(pid), (await fs.lstat(path)).mtimeMs)) await fs.unlink(path)
    } catch {
      // The file's writer has renamed it, or the folder is read-only. Neither prevents loading.
    }
  }
}

/** Replaces the file at `path` atomically. A failed fsync is not retried, since the data may be gone by then. */
const replaceFile = async (path: string, pieces: Iterable<Uint8Array>, signal: AbortSignal): Promise<void> => {
  const temporary = join(dirname(path), temporaryName())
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
    // Report the first error. If the file cannot be removed now, `removeAbandoned` removes it later.
    await fs.unlink(temporary).catch(() => undefined)
    throw error
  }
  await syncFolder(dirname(path))
}

/** Reads the first bytes of a regular file. It follows no link out of the folder, and does not block on a pipe. */
const readStart = (path: string, bytesToRead: (length: number) => number): Promise<Uint8Array> =>
  withFile(fs.open(path, constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK), async (file) => {
    const stats = await file.stat()
    if (!stats.isFile()) throw new Error("it is not a regular file")
    const bytes = new Uint8Array(bytesToRead(stats.size))
    let at = 0
    while (at < bytes.length) {
      const { bytesRead } = await file.read(bytes, at, bytes.length - at, at)
      if (bytesRead === 0) break
      at += bytesRead
    }
    return bytes.subarray(0, at)
  })

const EXTENSION = ".rkcp"

const storeError = (action: string, cause: unknown): CheckpointStoreError => {
  if (cause instanceof CheckpointStoreError) return cause
  const code = codeOf(cause)
  const full = code === "ENOSPC" || code === "EDQUOT" || code === "EFBIG"
  const why = code === "ELOOP" ? "it is a symbolic link" : cause instanceof Error ? cause.message : String(cause)
  const message = `Could not ${action}: ${why}.${full ? " Free some space; the earlier checkpoints are whole." : ""}`
  return new CheckpointStoreError({ reason: full ? "full" : "io", message, cause })
}

/** An interruption waits until the work has really stopped, so no file or caller's buffer is in use afterwards. */
const runAbortable = <A, E>(
  work: (signal: AbortSignal) => Promise<A>,
  toError: (cause: unknown) => E
): Effect.Effect<A, E> =>
  Effect.callback<A, E>((resume) => {
    const controller = new AbortController()
    const ended = work(controller.signal).then(
      (value) => resume(Effect.succeed(value)),
      (cause) => resume(Effect.fail(toError(cause)))
    )
    return Effect.promise(() => {
      controller.abort()
      return ended
    })
  })

const swapCase = (text: string): string =>
  text.replace(/[a-z]/gi, (letter) => (letter < "a" ? letter.toLowerCase() : letter.toUpperCase()))

/** Opens a folder of `<name>.rkcp` files, and creates it if it is missing. `folder` is absolute. */
export const makeBackend = (folder: string): Effect.Effect<Backend, CheckpointStoreError> => {
  const pathOf = (name: string): string => join(folder, name + EXTENSION)
  const onFolder = <A>(action: string, work: () => Promise<A>) =>
    runAbortable(work, (cause) => storeError(`${action} in ${quote(folder)}`, cause))
  const onFile = <A>(verb: string, name: string, work: (signal: AbortSignal) => Promise<A>) =>
    runAbortable(work, (cause) =>
      cause instanceof InvalidCheckpoint ? cause : storeError(`${verb} ${quote(name)} in ${quote(folder)}`, cause)
    )

  /** `otherCase`: the file system ignores case, and this name would reach another checkpoint's file. */
  const find = async (name: string): Promise<"absent" | "present" | "otherCase"> => {
    const lstat = (file: string) => fs.lstat(join(folder, file)).catch(ignoreMissing)
    const file = name + EXTENSION
    if (!(await lstat(file))) return "absent"
    if (!(await lstat(swapCase(file)))) return "present"
    return (await fs.readdir(folder)).includes(file) ? "present" : "otherCase"
  }

  let cleanedAt = 0
  const cleanUp = async (): Promise<void> => {
    if (Math.abs(Date.now() - cleanedAt) < ABANDONED_AFTER_MILLIS) return
    cleanedAt = Date.now()
    await removeAbandoned(folder)
  }

  const backend: Backend = {
    write: (name, { pieces }) =>
      onFile("save", name, async (signal) => {
        if ((await find(name)) === "otherCase") {
          const message = `${quote(name)} differs only in case from another checkpoint, and this file system ignores case.`
          throw new CheckpointStoreError({ reason: "invalidName", message })
        }
        await cleanUp()
        await replaceFile(pathOf(name), pieces, signal)
      }),
    read: (name, bytesToRead) =>
      onFile("read", name, async () => {
        const bytes =
          (await find(name)) === "present" && (await readStart(pathOf(name), bytesToRead).catch(ignoreMissing))
        if (!bytes) throw notFound(name)
        return bytes
      }),
    // Links and folders are listed too. Loading one fails, whereas leaving it out could look like a first start.
    names: onFolder("list the checkpoints", async () =>
      (await fs.readdir(folder))
        .filter((file) => file.endsWith(EXTENSION))
        .map((file) => file.slice(0, -EXTENSION.length))
    ),
    remove: (name) =>
      onFolder(`delete ${quote(name)}`, async () => {
        if ((await find(name)) !== "present") return
        await fs.unlink(pathOf(name)).catch(ignoreMissing)
        await syncFolder(folder)
      }),
    exists: (name) => onFolder(`look for ${quote(name)}`, async () => (await find(name)) === "present")
  }
  return onFolder("keep checkpoints", () => makeFolder(folder).then(cleanUp)).pipe(Effect.as(backend))
}
