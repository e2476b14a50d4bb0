/** Conditional requests, as a cache answers them (RFC 9111, 4.3.2) and makes them (4.3.4). */
import type { IncomingHttpHeaders } from "node:http"
import type { BufferedResponse, UpstreamResponse } from "../proxy/upstreamResponse.ts"
import { first, timeIn } from "./freshness.ts"

/** An entity tag as the weak comparison sees it. */
const opaque = (tag: IncomingHttpHeaders[string]): string => String(tag).trim().replace(/^W\//, "")

/** A tag may hold a comma. Some upstreams leave off its quotes, and clients then send it back that way. */
const TAGS = /(?:W\/)?"[^"]*"|[^\s,]+/g

export const isConditional = (request: IncomingHttpHeaders): boolean =>
  (request["if-none-match"] ?? request["if-modified-since"]) !== undefined

/** Whether a request's conditions say that it already has an answer. */
export const alreadyHas = (request: IncomingHttpHeaders, { status, headers }: BufferedResponse): boolean => {
  if (status !== 200 || !isConditional(request)) return false
  const tags = request["if-none-match"]
  if (tags === undefined) {
    const modified = headers["last-modified"] ?? headers.date
    return timeIn(first(modified)) <= timeIn(request["if-modified-since"])
  }
  if (tags.trim() === "*") return true
  return headers.etag !== undefined && (tags.match(TAGS) ?? []).some((tag) => opaque(tag) === opaque(headers.etag))
}

/** Headers that describe a body, which a 304 neither has nor changes. */
const ofBody: ReadonlySet<string> = new Set([
  "content-encoding",
  "content-language",
  "content-length",
  "content-range",
  "content-type",
  "transfer-encoding"
])

const withoutBody = (headers: IncomingHttpHeaders): IncomingHttpHeaders =>
  Object.fromEntries(Object.entries(headers).filter(([name]) => !ofBody.has(name)))

export const notModified = ({ headers, nameCase }: BufferedResponse): BufferedResponse => ({
  status: 304,
  statusText: "Not Modified",
  headers: withoutBody(headers),
  nameCase,
  body: Buffer.alloc(0)
})

/** A stored answer with the headers of the 304 that confirmed it, or undefined if that was about another. */
export const freshened = (
  stored: BufferedResponse,
  { headers, nameCase }: UpstreamResponse
): BufferedResponse | undefined => {
  const { etag } = stored.headers
  if (etag !== undefined && headers.etag !== undefined && opaque(etag) !== opaque(headers.etag)) return undefined
  // Its age starts again, and the old date would say otherwise.
  const { age: _age, date: _date, ...kept } = stored.headers
  return {
    ...stored,
    headers: { ...kept, ...withoutBody(headers), ...(etag === undefined ? {} : { etag }) },
    nameCase: new Map([...(stored.nameCase ?? []), ...(nameCase ?? [])])
  }
}
