import { HttpRules } from "@seawall/core/http"
import type { IncomingMessage } from "node:http"
import { addForwarding, isSpoofed, rewritten } from "./forwardedHeaders.ts"
import type { RequestContext } from "./requestContext.ts"

/** Header names and values, alternating. A value that is an array is sent as several headers. */
export type HeaderList = Array<string | Array<string>>

/** Header names as their sender spelt them, by lower-case name. A name that is repeated has one for each line. */
export type Spelling = ReadonlyMap<string, string | ReadonlyArray<string>>

/** The spelling of alternating names and values. */
export const spellingOf = (list: ReadonlyArray<Buffer | string>): Spelling => {
  const spelling = new Map<string, string | Array<string>>()
  for (let index = 0; index < list.length; index += 2) {
    // A name is ASCII, and the default encoding is the quickest to decode.
    const name = list[index]?.toString() ?? ""
    const key = name.toLowerCase()
    const earlier = spelling.get(key)
    if (Array.isArray(earlier)) earlier.push(name)
    else spelling.set(key, earlier === undefined ? name : [earlier, name])
  }
  return spelling
}

/** Headers about one connection, which a proxy must not pass on (RFC 9110, 7.6.1), and `Trailer`: trailers are dropped. */
const HOP_BY_HOP = [
  "connection",
  "keep-alive",
  "proxy-authenticate",
  "proxy-authorization",
  "proxy-connection",
  "te",
  "trailer",
  "transfer-encoding",
  "upgrade"
]

/** The gateway writes these itself, or will not take a caller's word for them. */
const notForwarded: ReadonlySet<string> = new Set([
  ...HOP_BY_HOP,
  ...HttpRules.deadlineHeaders,
  ...rewritten,
  "content-length",
  "expect",
  "host"
])

const notReturned: ReadonlySet<string> = new Set([...HOP_BY_HOP, "content-length", "via", "x-request-id"])

/** The lower-case members of a header that is a list. */
export const membersOf = (value: string | ReadonlyArray<string> | undefined): ReadonlyArray<string> =>
  value === undefined
    ? []
    : String(value)
        .split(",")
        .map((member) => member.trim().toLowerCase())

const none: ReadonlyArray<string> = []

/** The further hop-by-hop headers that a `Connection` header names. */
export const namedIn = (connection: HttpRules.HeaderRecord[string]): ReadonlyArray<string> =>
  connection === undefined || connection === "keep-alive" ? none : membersOf(connection)

/** Alternating names and values by lower-case name, with repeated headers joined. */
export const recordOf = (list: ReadonlyArray<string>): Record<string, string> => {
  const record: Record<string, string> = Object.create(null)
  for (let index = 0; index < list.length; index += 2) {
    const name = list[index]?.toLowerCase() ?? ""
    const value = list[index + 1] ?? ""
    record[name] = name in record ? `${record[name]}, ${value}` : value
  }
  return record
}

/** Alternating names and values, less the headers whose lower-case names are picked. */
export const without = (list: ReadonlyArray<string>, picks: (name: string) => boolean): Array<string> =>
  list.filter((_, index) => !picks(list[index - (index % 2)]?.toLowerCase() ?? ""))

/** How many more proxies a request may pass. Only OPTIONS and TRACE are bound by that (RFC 9110, 7.6.2). */
export const forwardsLeft = ({ method, headers }: IncomingMessage): number | undefined => {
  if (method !== "OPTIONS" && method !== "TRACE") return undefined
  const value = String(headers["max-forwards"])
  return /^\d+$/.test(value) ? Math.min(Number(value), 2 ** 31) : undefined
}

/** The headers to send upstream, but for the host and the deadline, which each attempt adds. */
export const requestHeaders = (request: IncomingMessage, visit: RequestContext): Array<string> => {
  const { rawHeaders, headers } = request
  const named = namedIn(headers.connection)
  const left = forwardsLeft(request)
  const list: Array<string> = []
  for (let index = 0; index < rawHeaders.length; index += 2) {
    const name = rawHeaders[index] ?? ""
    const key = name.toLowerCase()
    if (notForwarded.has(key) || named.includes(key) || isSpoofed(key, visit.trusted)) continue
    list.push(name, left !== undefined && key === "max-forwards" ? String(left - 1) : (rawHeaders[index + 1] ?? ""))
  }
  if (headers["content-length"] !== undefined) list.push("content-length", headers["content-length"])
  addForwarding(list, headers, request.httpVersion, visit)
  return list
}

/**
 * The upstream's headers that go on to the client, with `Via` and the visit's own request id. A name that `spelling`
 * lacks is in lower case.
 */
export const responseHeaders = (
  headers: Readonly<Record<string, string | Array<string> | undefined>>,
  visit?: RequestContext,
  spelling?: Spelling
): HeaderList => {
  const named = namedIn(headers["connection"])
  const list: HeaderList = []
  const add = (name: string, value: HeaderList[number]): void => {
    const spelt = spelling?.get(name) ?? name
    if (typeof spelt === "string") list.push(spelt, value)
    else for (const [index, line] of [value].flat().entries()) list.push(spelt[index] ?? name, line)
  }
  for (const name of Object.keys(headers)) {
    const value = headers[name]
    if (value !== undefined && !notReturned.has(name) && !named.includes(name)) add(name, value)
  }
  const { via } = headers
  add("via", via === undefined ? "1.1 seawall" : `${[via].flat().join(", ")}, 1.1 seawall`)
  if (visit !== undefined) add("x-request-id", visit.requestId)
  if (visit?.cacheStatus !== undefined) add("cache-status", visit.cacheStatus)
  // It goes last, because once Node has seen a length it re-encodes a Content-Disposition that is not ASCII.
  const length = headers["content-length"]
  if (length !== undefined) add("content-length", length)
  return list
}
