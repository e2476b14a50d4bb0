/**
 * Plain functions that interpret HTTP statuses and headers for a policy. `PolicyClient`, `PolicyMiddleware` and the
 * gateway use them, and so can an adapter for another client.
 *
 * **Example**
 *
 * ```ts
 * import type { Policy } from "@seawall/core"
 * import { HttpRules } from "@seawall/core/http"
 *
 * const forFetch: Policy.CallOptions<Response> = {
 *   classifyResult: ({ status }) => HttpRules.classifyStatus(status),
 *   shouldRetryResult: ({ status, headers }) => HttpRules.isRetryable(status, Object.fromEntries(headers))
 * }
 * ```
 */
import * as DateTime from "effect/DateTime"
import * as Headers from "effect/http/Headers"
import * as Result from "effect/Result"
import type { Outcome } from "../Policy.ts"
import * as Priority from "../Priority.ts"

/** Headers by lower-case name, as both Effect and Node hold them. */
export type HeaderRecord = Readonly<Record<string, string | ReadonlyArray<string> | undefined>>

const first = (value: HeaderRecord[string]): string | undefined => (typeof value === "string" ? value : value?.[0])

/** Parses a decimal number, such as `2`, `1.5`, `.5` or `1e-05`. Returns NaN for anything else. */
const decimal = (text: string): number => (/^[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?$/i.test(text) ? Number(text) : NaN)

/**
 * A 5xx response is a failure. A 429, 501 or 505 is neutral: the dependency is up, and did not do the work. A 504 is
 * neutral if `deadlineInherited`, which means that the request's deadline came from the caller and not from the policy.
 */
export const classifyStatus = (status: number, deadlineInherited: boolean = false): Outcome => {
  if (status === 429 || status === 501 || status === 505 || (status === 504 && deadlineInherited)) return "neutral"
  return status >= 500 ? "failure" : "success"
}

/** The milliseconds that `Retry-After` specifies, as seconds or as a date. Only the first such header counts. */
export const retryAfterMillis = (headers: HeaderRecord, nowMillis: number): number | undefined => {
  const value = first(headers["retry-after"])
  if (value === undefined) return undefined
  // A client that has joined repeated headers has put a comma between them.
  const seconds = decimal(value.replace(/,\s.*/s, "").trim())
  // Rounded, since 1.1 times 1000 is a little more than 1100.
  if (seconds >= 0) return Math.round(seconds * 1e6) / 1000
  const parsed = Result.getOrUndefined(Headers.parseRetryAfter(value))
  return parsed === undefined || parsed._tag === "Duration"
    ? undefined
    : Math.max(0, DateTime.toEpochMillis(parsed.dateTime) - nowMillis)
}

/** Whether a retry could succeed: after 502, 503 and 504, and after a 429 that has a `Retry-After`. */
export const isRetryable = (status: number, headers: HeaderRecord): boolean =>
  (status >= 502 && status <= 504) || (status === 429 && retryAfterMillis(headers, 0) !== undefined)

const idempotent: ReadonlySet<string> = new Set(["GET", "HEAD", "OPTIONS", "TRACE", "PUT", "DELETE", "QUERY"])

/** Whether a request may be sent twice: its method is idempotent, or it has an `Idempotency-Key`. */
export const isSafeToRepeat = (method: string, headers: HeaderRecord): boolean =>
  idempotent.has(method) || (first(headers["idempotency-key"]) ?? "") !== ""

/** The header that carries the deadline, as whole milliseconds left. */
const deadlineHeader = "x-deadline-ms"

const grpcUnits: Readonly<Record<string, number>> = { H: 3_600_000, M: 60_000, S: 1000, m: 1, u: 1e-3, n: 1e-6 }

const readMillis = (value: string): number => (/^-?\d+(\.\d+)?$/.test(value) ? Math.max(0, Number(value)) : Infinity)

const deadlineFormats: ReadonlyArray<{
  readonly name: string
  readonly read: (value: string) => number
  readonly write: (millis: number) => string
}> = [
  { name: deadlineHeader, read: readMillis, write: String },
  {
    name: "grpc-timeout",
    read: (value) => (/^\d{1,8}[HMSmun]$/.test(value) ? parseInt(value) * (grpcUnits[value.slice(-1)] ?? 1) : Infinity),
    // The format allows eight digits.
    write: (millis) => (millis < 1e8 ? `${millis}m` : `${Math.min(Math.floor(millis / 1000), 99_999_999)}S`)
  },
  // To Envoy, 0 means no timeout.
  { name: "x-envoy-expected-rq-timeout-ms", read: (value) => readMillis(value) || Infinity, write: String }
]

/** The names of all the headers that a deadline is read from. */
export const deadlineHeaders: ReadonlyArray<string> = deadlineFormats.map(({ name }) => name)

/** The milliseconds that a request allows: the least of its valid deadline headers, or Infinity if it has none. */
export const readDeadline = (headers: HeaderRecord): number => {
  let least = Infinity
  for (const { name, read } of deadlineFormats) {
    const value = headers[name]
    if (value === undefined) continue
    for (const part of String(value).split(",")) least = Math.min(least, read(part.trim()))
  }
  return least
}

/**
 * The headers that pass a deadline `millis` away to the next hop: `x-deadline-ms`, and a new value for any other
 * deadline header that the request already has. Returns none if `millis` is Infinity.
 */
export const writeDeadline = (millis: number, existing: HeaderRecord): ReadonlyArray<readonly [string, string]> => {
  if (millis === Infinity) return []
  // Never 0, which some servers would read as no limit.
  const whole = Math.min(Math.max(1, Math.round(millis)), Number.MAX_SAFE_INTEGER)
  return deadlineFormats
    .filter(({ name }) => name === deadlineHeader || existing[name] !== undefined)
    .map(({ name, write }) => [name, write(whole)])
}

/** The header that carries a `Priority`. */
export const priorityHeader = "x-seawall-priority"

/** The priority that a request claims, if it names one. */
export const readPriority = (headers: HeaderRecord): Priority.Priority | undefined => {
  const claimed = first(headers[priorityHeader])
  return Priority.levels.find((level) => level === claimed)
}
