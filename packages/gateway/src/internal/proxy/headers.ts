import { HttpRules } from "@seawall/core/http"
import type { IncomingMessage } from "node:http"

/** Header names and values, alternating. A value that is an array is sent as several headers. */
export type HeaderList = Array<string | Array<string>>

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
  HttpRules.priorityHeader,
  "content-length",
  "expect",
  "forwarded",
  "host",
  "x-forwarded-for",
  "x-forwarded-host",
  "x-forwarded-proto"
])

const notReturned: ReadonlySet<string> = new Set([...HOP_BY_HOP, "content-length"])

/** The lower-case members of a header that is a list. */
export const membersOf = (value: string | ReadonlyArray<string> | undefined): ReadonlyArray<string> =>
  value === undefined
    ? []
    : String(value)
        .split(",")
        .map((member) => member.trim().toLowerCase())

const none: ReadonlyArray<string> = []

/** The further hop-by-hop headers that a `Connection` header names. */
const namedIn = (connection: HttpRules.HeaderRecord[string]): ReadonlyArray<string> =>
  connection === undefined || connection === "keep-alive" ? none : membersOf(connection)

/** The headers to send upstream, but for the deadline, which each attempt adds. */
export const requestHeaders = (request: IncomingMessage): Array<string> => {
  const { rawHeaders, headers } = request
  const named = namedIn(headers.connection)
  const list: Array<string> = []
  for (let index = 0; index < rawHeaders.length; index += 2) {
    const name = rawHeaders[index] ?? ""
    const key = name.toLowerCase()
    if (!notForwarded.has(key) && !named.includes(key)) list.push(name, rawHeaders[index + 1] ?? "")
  }
  if (headers["content-length"] !== undefined) list.push("content-length", headers["content-length"])
  if (headers.host !== undefined) list.push("x-forwarded-host", headers.host)
  const address = request.socket.remoteAddress
  if (address !== undefined) list.push("x-forwarded-for", address)
  list.push("x-forwarded-proto", "http", "via", `${request.httpVersion} seawall`)
  return list
}

/** The upstream's headers that go on to the client. */
export const responseHeaders = (headers: Readonly<Record<string, string | Array<string> | undefined>>): HeaderList => {
  const named = namedIn(headers["connection"])
  const list: HeaderList = []
  for (const name of Object.keys(headers)) {
    const value = headers[name]
    if (value !== undefined && !notReturned.has(name) && !named.includes(name)) list.push(name, value)
  }
  // It goes last, because once Node has seen a length it re-encodes a Content-Disposition that is not ASCII.
  const length = headers["content-length"]
  if (length !== undefined) list.push("content-length", length)
  return list
}
