/** Lists of headers, and which headers the proxy forwards in each direction. */
import { HttpRules } from "@seawall/core/http"
import type { IncomingHttpHeaders } from "node:http"
import type { Downstream } from "./downstream.ts"
import { addForwardedHeaders, isSpoofed, rewrittenHeaders } from "./forwardedHeaders.ts"
import type { RequestContext } from "./requestContext.ts"

/** Header names and values, alternating. A value that is an array is sent as several headers. */
export type HeaderList = Array<string | Array<string>>

/** Header names in the case that their sender used, by lower-case name. A repeated header has one for each line. */
export type NameCase = ReadonlyMap<string, string | ReadonlyArray<string>>

/** Reads the case of the names among alternating names and values. */
export const nameCaseOf = (list: ReadonlyArray<Buffer | string>): NameCase => {
  const nameCase = new Map<string, string | Array<string>>()
  for (let index = 0; index < list.length; index += 2) {
    // A name is ASCII, and the default encoding is the quickest to decode.
    const name = list[index]?.toString() ?? ""
    const key = name.toLowerCase()
    const earlier = nameCase.get(key)
    if (Array.isArray(earlier)) earlier.push(name)
    else nameCase.set(key, earlier === undefined ? name : [earlier, name])
  }
  return nameCase
}

/** Headers about one connection, which a proxy must drop (RFC 9110, 7.6.1), and `Trailer`, since trailers are dropped. */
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

/** The gateway writes these itself, or does not trust a client's values for them. */
const notForwarded: ReadonlySet<string> = new Set([
  ...HOP_BY_HOP,
  ...HttpRules.deadlineHeaders,
  ...rewrittenHeaders,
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
export const hopByHopIn = (connection: HttpRules.HeaderRecord[string]): ReadonlyArray<string> =>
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

/** The value of each line of one header, named in lower case, among alternating names and values. */
export const valuesOf = (list: ReadonlyArray<string>, name: string): ReadonlyArray<string> => {
  const values: Array<string> = []
  for (let index = 0; index < list.length; index += 2) {
    const sent = list[index]
    if (sent?.length === name.length && sent.toLowerCase() === name) values.push(list[index + 1] ?? "")
  }
  return values
}

/** Alternating names and values, less the headers for whose lower-case name `omit` is true. */
export const omitHeaders = (list: ReadonlyArray<string>, omit: (name: string) => boolean): Array<string> =>
  list.filter((_, index) => !omit(list[index - (index % 2)]?.toLowerCase() ?? ""))

/** How many more proxies a request may pass. Only OPTIONS and TRACE are bound by that (RFC 9110, 7.6.2). */
export const forwardsLeft = ({ method, headers }: Downstream): number | undefined => {
  if (method !== "OPTIONS" && method !== "TRACE") return undefined
  const value = String(headers["max-forwards"])
  return /^\d+$/.test(value) ? Math.min(Number(value), 2 ** 31) : undefined
}

/** The headers to send upstream, but for the host and the deadline, which each attempt adds. */
export const requestHeaders = (downstream: Downstream, context: RequestContext): Array<string> => {
  const { rawHeaders, headers } = downstream
  const hopByHop = hopByHopIn(headers.connection)
  const left = forwardsLeft(downstream)
  const list: Array<string> = []
  for (let index = 0; index < rawHeaders.length; index += 2) {
    const name = rawHeaders[index] ?? ""
    const key = name.toLowerCase()
    if (notForwarded.has(key) || hopByHop.includes(key) || isSpoofed(key, context.trusted)) continue
    list.push(name, left !== undefined && key === "max-forwards" ? String(left - 1) : (rawHeaders[index + 1] ?? ""))
  }
  if (headers["content-length"] !== undefined) list.push("content-length", headers["content-length"])
  addForwardedHeaders(list, headers, downstream.httpVersion, context)
  return list
}

/** The upstream's headers to send to the client, plus `Via` and the request's id. Names default to lower case. */
export const responseHeaders = (
  headers: IncomingHttpHeaders,
  context?: RequestContext,
  nameCase?: NameCase
): HeaderList => {
  const hopByHop = hopByHopIn(headers["connection"])
  const list: HeaderList = []
  const add = (name: string, value: HeaderList[number]): void => {
    const written = nameCase?.get(name) ?? name
    if (typeof written === "string") list.push(written, value)
    else for (const [index, line] of [value].flat().entries()) list.push(written[index] ?? name, line)
  }
  for (const name of Object.keys(headers)) {
    const value = headers[name]
    if (value !== undefined && !notReturned.has(name) && !hopByHop.includes(name)) add(name, value)
  }
  const { via } = headers
  add("via", via === undefined ? "1.1 seawall" : `${[via].flat().join(", ")}, 1.1 seawall`)
  if (context !== undefined) add("x-request-id", context.requestId)
  if (context?.cacheStatus !== undefined) add("cache-status", context.cacheStatus)
  // The length goes last, because once Node has seen a length it re-encodes a Content-Disposition that is not ASCII.
  const length = headers["content-length"]
  if (length !== undefined) add("content-length", length)
  return list
}
