/** Conditional requests, as a cache evaluates them (RFC 9111, 4.3.2) and makes them (4.3.4). */
import type { IncomingHttpHeaders } from "node:http"
import type { BufferedResponse, UpstreamResponse } from "../proxy/upstreamResponse.ts"
import { firstValue, parseDate } from "./freshness.ts"

/** An entity tag as the weak comparison sees it. */
const weakTag = (tag: IncomingHttpHeaders[string]): string => String(tag).trim().replace(/^W\//, "")

/** A tag may hold a comma. Some upstreams leave off its quotes, and clients then send it back that way. */
const TAGS = /(?:W\/)?"[^"]*"|[^\s,]+/g

export const isConditional = (request: IncomingHttpHeaders): boolean =>
  (request["if-none-match"] ?? request["if-modified-since"]) !== undefined

/** Whether a request's conditions say that its client already has this response. */
export const isNotModified = (request: IncomingHttpHeaders, { status, headers }: BufferedResponse): boolean => {
  if (status !== 200 || !isConditional(request)) return false
  const tags = request["if-none-match"]
  if (tags === undefined) {
    const modified = headers["last-modified"] ?? headers.date
    return parseDate(firstValue(modified)) <= parseDate(request["if-modified-since"])
  }
  if (tags.trim() === "*") return true
  return headers.etag !== undefined && (tags.match(TAGS) ?? []).some((tag) => weakTag(tag) === weakTag(headers.etag))
}

/** Headers that describe a body, which a 304 neither has nor changes. */
const bodyHeaders: ReadonlySet<string> = new Set([
  "content-encoding",
  "content-language",
  "content-length",
  "content-range",
  "content-type",
  "transfer-encoding"
])

const withoutBody = (headers: IncomingHttpHeaders): IncomingHttpHeaders =>
  Object.fromEntries(Object.entries(headers).filter(([name]) => !bodyHeaders.has(name)))

export const notModified = ({ headers, nameCase }: BufferedResponse): BufferedResponse => ({
  status: 304,
  statusText: "Not Modified",
  headers: withoutBody(headers),
  nameCase,
  body: Buffer.alloc(0)
})

/** Updates a stored response with the headers of a 304. Returns undefined if the 304 has another entity tag. */
export const freshen = (
  stored: BufferedResponse,
  { headers, nameCase }: UpstreamResponse
): BufferedResponse | undefined => {
  const { etag } = stored.headers
  if (etag !== undefined && headers.etag !== undefined && weakTag(etag) !== weakTag(headers.etag)) return undefined
  // The response's age starts again, and the old date would say otherwise.
  const { age: _age, date: _date, ...kept } = stored.headers
  return {
    ...stored,
    headers: { ...kept, ...withoutBody(headers), ...(etag === undefined ? {} : { etag }) },
    nameCase: new Map([...(stored.nameCase ?? []), ...(nameCase ?? [])])
  }
}
