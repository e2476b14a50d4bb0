/** Which requests may be given one answer. It errs on the side of not sharing. */
import type { IncomingHttpHeaders } from "node:http"
import { createHash } from "node:crypto"
import type { ProxyRequest } from "../proxy/proxyRequest.ts"
import { membersOf } from "../proxy/headers.ts"

/** Headers that differ from one request to the next without saying who is asking, or for what. */
const incidental: ReadonlySet<string> = new Set([
  "referer",
  "traceparent",
  "tracestate",
  "user-agent",
  "via",
  "x-correlation-id",
  "x-forwarded-for",
  "x-request-id"
])

/** A request with any of these wants something other than a plain copy of the resource. */
const particular = [
  "cache-control",
  "pragma",
  "range",
  "if-match",
  "if-none-match",
  "if-modified-since",
  "if-unmodified-since"
]

export const isPlainGet = ({ method, length, received }: ProxyRequest): boolean =>
  method === "GET" && length === 0 && particular.every((name) => received[name] === undefined)

/**
 * A digest of the path and every header that is not incidental. A credential can travel under any name, so two requests
 * count as the same only if all the rest are the same.
 */
export const fingerprint = ({ path, headers }: ProxyRequest): string => {
  const pairs: Array<readonly [string, string | undefined]> = []
  for (let index = 0; index < headers.length; index += 2) {
    const name = headers[index]?.toLowerCase() ?? ""
    if (!incidental.has(name)) pairs.push([name, headers[index + 1]])
  }
  pairs.sort(([a], [b]) => (a < b ? -1 : a > b ? 1 : 0))
  return createHash("sha256")
    .update(JSON.stringify([path, pairs]))
    .digest("base64")
}

/** Whether an answer may go to every request with the same fingerprint. */
export const isShareable = (headers: IncomingHttpHeaders): boolean =>
  headers["set-cookie"] === undefined &&
  !/text\/event-stream/i.test(String(headers["content-type"])) &&
  !membersOf(headers["cache-control"]).some((directive) => /^(private|no-store)\b/.test(directive)) &&
  !membersOf(headers["vary"]).some((name) => name === "*" || incidental.has(name))
