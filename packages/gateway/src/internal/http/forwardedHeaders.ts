/** The headers that say where a request came from, and which request it is. */
import { HttpRules } from "@seawall/core/http"
import type { IncomingHttpHeaders } from "node:http"
import type { RequestContext } from "./requestContext.ts"

/** The gateway writes these itself, extending a trusted proxy's values. */
export const rewrittenHeaders: ReadonlyArray<string> = [
  HttpRules.priorityHeader,
  "forwarded",
  "traceparent",
  "tracestate",
  "via",
  "x-forwarded-for",
  "x-forwarded-host",
  "x-forwarded-proto",
  "x-real-ip",
  "x-request-id"
]

/** The names under which proxies report a client's address. */
export const addressHeaders: ReadonlyArray<string> = [
  "cf-connecting-ip",
  "client-ip",
  "fastly-client-ip",
  "forwarded",
  "forwarded-for",
  "true-client-ip",
  "x-client-ip",
  "x-cluster-client-ip",
  "x-envoy-external-address",
  "x-forwarded-for",
  "x-original-forwarded-for",
  "x-real-ip"
]

/** The address headers, and those in which proxies report a client's scheme or URL. Servers trust them all. */
const proxyHeaders: ReadonlySet<string> = new Set([
  ...addressHeaders,
  "front-end-https",
  "x-forwarded",
  "x-original-url",
  "x-rewrite-url",
  "x-scheme",
  "x-url-scheme"
])

/** Whether a header, named in lower case, is one that only a proxy should send. */
const isProxyHeader = (name: string): boolean => proxyHeaders.has(name) || name.startsWith("x-forwarded-")

/** Whether a header, named in lower case, claims something that its sender may not. */
export const isSpoofed = (name: string, trusted: boolean): boolean => {
  if (!name.includes("_")) return !trusted && isProxyHeader(name)
  // To CGI, WSGI and Rack, `X_Real_IP` is `X-Real-IP`. A proxy in front may not have thought of that.
  const normalized = name.replaceAll("_", "-")
  return isProxyHeader(normalized) || rewrittenHeaders.includes(normalized)
}

const nothing: IncomingHttpHeaders = {}

/** This hop as an element of `Forwarded` (RFC 7239). The host has been checked, and holds no quote. */
const forwardedElementOf = ({ peer, host, protocol }: RequestContext): string => {
  const node = peer.includes(":") ? `"[${peer}]"` : peer || "unknown"
  return `for=${node};${host === "" ? "" : `host="${host}";`}proto=${protocol}`
}

/** Adds the `rewrittenHeaders` to a list of alternating names and values. */
export const addForwardedHeaders = (
  list: Array<string>,
  sent: IncomingHttpHeaders,
  version: string,
  context: RequestContext
): void => {
  const trusted = context.trusted ? sent : nothing
  const { peer, client, priority, traceparent } = context
  const earlier = trusted["x-forwarded-for"] || (client === peer ? undefined : client)
  const host = trusted["x-forwarded-host"] || context.host
  list.push("x-forwarded-for", earlier === undefined ? peer || "unknown" : `${String(earlier)}, ${peer}`)
  if (host !== "") list.push("x-forwarded-host", String(host))
  list.push("x-forwarded-proto", String(trusted["x-forwarded-proto"] || context.protocol))
  if (trusted.forwarded) list.push("forwarded", `${trusted.forwarded}, ${forwardedElementOf(context)}`)
  if (trusted["x-real-ip"]) list.push("x-real-ip", client)
  list.push(
    "via",
    sent.via ? `${sent.via}, ${version} seawall` : `${version} seawall`,
    "x-request-id",
    context.requestId
  )
  if (priority !== undefined) list.push(HttpRules.priorityHeader, priority)
  if (traceparent === undefined) return
  list.push("traceparent", traceparent)
  if (context.continuesTrace && sent.tracestate) list.push("tracestate", String(sent.tracestate))
}
