/** Temporary files: their names say who is writing them, so that those of a dead process can be removed. */
import { createHash, randomBytes } from "node:crypto"
import * as fs from "node:fs/promises"
import { hostname } from "node:os"
import { join } from "node:path"
import { codeOf } from "../../internal/fsync.ts"

/** How long a file may go unwritten before it is abandoned, whoever owns it. */
export const ABANDONED_AFTER_MILLIS = 600_000

const thisHost = (): string => createHash("sha256").update(hostname()).digest("hex").slice(0, 8)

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

/** Removes what crashes have left. A wrong guess fails one save of another process, and harms no checkpoint. */
export const removeAbandoned = async (folder: string): Promise<void> => {
  for (const name of await fs.readdir(folder)) {
    const [, host, pid] = /^\.seawall-([\da-f]{8})-(\d+)-[\da-f]{16}\.tmp$/.exec(name) ?? []
    if (host === undefined) continue
    const path = join(folder, name)
    try {
      if (isAbandoned(host, Number(pid), (await fs.lstat(path)).mtimeMs)) await fs.unlink(path)
    } catch {
      // Its writer has renamed it, or the folder is read-only. Neither stands in the way of loading.
    }
  }
}
