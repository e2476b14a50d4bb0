/** Tells a visit what the cache did, and through it the client (RFC 9211). */
import { renderError } from "../http/errorResponse.ts"
import type { CacheOutcome, RequestContext } from "../http/requestContext.ts"
import type { BufferedResponse } from "../proxy/upstreamResponse.ts"

/** Why a request went to the upstream. */
export type Reason = "bypass" | "method" | "miss" | "request" | "stale"

export const note = (
  context: RequestContext,
  outcome: CacheOutcome,
  ...parameters: ReadonlyArray<string | false>
): void => {
  context.cache = outcome
  context.cacheStatus = ["seawall", ...parameters.filter((parameter) => parameter !== false)].join("; ")
}

/** The seconds of freshness that are left, which are negative for a stale answer. */
export const ttl = (millis: number): string => `ttl=${Math.floor(millis / 1000)}`

/** The answer to `only-if-cached` when nothing is. */
export const notCached = (context: RequestContext): BufferedResponse => {
  const [status, title] = [504, "Gateway Timeout"]
  const detail = "The request allows only a cached answer, and there is none."
  const code = (context.code = "NotCached")
  const { headers, body } = renderError({ status, title, code, detail, proxyError: "proxy_internal_response" })
  note(context, "miss", "detail=only-if-cached")
  return { status, statusText: title, headers, body: Buffer.from(body) }
}
