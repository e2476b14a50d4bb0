/**
 * What the process needs for a connection and can run out of: file descriptors, local ports and the system's memory.
 * They belong to the process and not to a gateway, and so does the state here.
 */
import * as Effect from "effect/Effect"
import { closeSync, openSync, readFileSync } from "node:fs"
import { devNull } from "node:os"

const NO_MEMORY = "The system has no memory for another connection"

const NO_PORT =
  "The gateway has no free local port or address to connect from. " +
  "Check ip_local_port_range, and that this machine has IPv6 if a target needs it"

const shortages: ReadonlyMap<string, string> = new Map([
  ["EMFILE", "The gateway is out of file descriptors. Raise ulimit -Hn, or lower limits.maxConnections"],
  ["ENFILE", "The system is out of file descriptors. Raise its limit, such as fs.file-max"],
  ["ENOBUFS", NO_MEMORY],
  ["ENOMEM", NO_MEMORY],
  ["EAI_MEMORY", NO_MEMORY],
  ["EADDRNOTAVAIL", NO_PORT],
  ["EADDRINUSE", NO_PORT],
  ["EAGAIN", NO_PORT]
])

/** Whether a system error says that this machine lacks something, and so says nothing of the other side. */
export const isShortage = (code: string): boolean => shortages.has(code)

/** A shortage is over when it has not been seen for this long. */
const SHORTAGE_EXPIRY = 60_000

const lastSeen = new Map<string, number>()

/** Logs a shortage, unless it is one that is still going on. */
export const logShortage = (code: string): Effect.Effect<void> => {
  const now = performance.now()
  const ongoing = now - (lastSeen.get(code) ?? -Infinity) < SHORTAGE_EXPIRY
  lastSeen.set(code, now)
  return ongoing ? Effect.void : Effect.logError(`Connections are failing with ${code}. ${shortages.get(code)}.`)
}

/** Opens and closes a file, and returns the error if that fails. */
export const tryOpeningFile = (): Error | undefined => {
  try {
    return void closeSync(openSync(devNull, "r"))
  } catch (error) {
    return error instanceof Error ? error : undefined
  }
}

/** Node's diagnostic report has the limit on every Unix, but is slow to make, and may look up each socket's name. */
const reportedLimit = (): number => {
  const report: NodeJS.ProcessReport & { excludeNetwork?: boolean } = process.report
  const { excludeNetwork = false } = report
  report.excludeNetwork = true
  const { userLimits }: { userLimits?: { open_files?: { soft?: unknown } } } = report.getReport()
  report.excludeNetwork = excludeNetwork
  return Number(userLimits?.open_files?.soft) || Infinity
}

let limit: number | undefined
let readAt = -Infinity

/** How many descriptors the process may have. On Linux it follows a change by `prlimit`, within a second. */
const readLimit = (): number => {
  const now = performance.now()
  if (limit !== undefined && now - readAt < 1000) return limit
  readAt = now
  try {
    limit = Number(/^Max open files +(\d+)/m.exec(readFileSync("/proc/self/limits", "latin1"))?.[1] ?? Infinity)
  } catch {
    limit ??= reportedLimit()
  }
  return limit
}

/** Warns if `maxConnections` cannot fit the limit. Each connection may need a second descriptor for its upstream. */
export const warnOfDescriptorLimit = (maxConnections: number): Effect.Effect<void> => {
  const allowed = readLimit()
  const needed = 2 * maxConnections
  if (needed <= allowed) return Effect.void
  return Effect.logWarning(
    `limits.maxConnections is ${maxConnections}, which needs ${needed} file descriptors, but the process may have ` +
      `only ${allowed}. Raise ulimit -Hn (LimitNOFILE under systemd), or lower maxConnections.`
  )
}

/** How many descriptors each of the two reserves has, unless the limit is tiny. */
const RESERVE = 32

/**
 * The last descriptors are reserved for the admin port, files and name lookups. Those before them are for requests
 * to reach their upstreams, and for new clients to get an error response.
 */
export type Reserve = "admin" | "upstream"

const reserveAt = (descriptor: number, allowed: number): Reserve | undefined => {
  const size = Math.min(RESERVE, allowed / 8)
  if (descriptor < allowed - 2 * size) return undefined
  return descriptor < allowed - size ? "upstream" : "admin"
}

/**
 * The reserve that a new socket has taken its descriptor from, if any. The system assigns the lowest free number, so
 * that number says how many are in use, by the gateway or by anything else in the process.
 */
export const reserveOf = (descriptor: number): Reserve | undefined =>
  reserveAt(descriptor, limit ?? readLimit()) && reserveAt(descriptor, readLimit())
