/** Decides which requests may get the same response. In doubt, they may not. */
import { HttpRules } from "@seawall/core/http"
import { hash } from "node:crypto"
import type { IncomingHttpHeaders } from "node:http"
import { addressHeaders } from "../http/forwardedHeaders.ts"
import { membersOf, recordOf } from "../http/headers.ts"
import { isTraceHeader } from "../http/traceHeaders.ts"
import type { ProxyRequest } from "../proxy/proxyRequest.ts"
import { directivesOf } from "./freshness.ts"

/** Like trace headers, these differ from one request to the next without being a credential, or saying what is requested. */
const incidentalHeaders: ReadonlySet<string> = new Set([
  ...addressHeaders,
  HttpRules.priorityHeader,
  "cdn-loop",
  "referer",
  "user-agent",
  "via"
])

/** The request headers that the cache acts on itself, and leaves out of its keys. */
export const cacheHeaders: ReadonlyArray<string> = ["cache-control", "if-modified-since", "if-none-match", "pragma"]

/** Whether a request is for a whole resource, with no body, upgrade or precondition that only the upstream can evaluate. */
export const isPlainRead = ({ length, upgrade, received }: ProxyRequest): boolean =>
  length === 0 &&
  upgrade === undefined &&
  (received.range ?? received["if-match"] ?? received["if-unmodified-since"]) === undefined

/** Keeps keys small, however long the text is, and keeps credentials out of them. */
export const digest = (text: string): string => hash("sha256", text, "base64")

/** Among the requests with one key, those that may reuse a response: the ones that agree on these headers. */
export interface Variant {
  readonly names: ReadonlyArray<string>
  /** A digest of the values, or empty if there are no names. */
  readonly values: string
}

/** A request's cache key, and the headers by which it matches a variant. */
export class RequestKey {
  /** The headers that the upstream gets. */
  readonly sent: Record<string, string>
  /**
   * A digest of the host, the path and every header that is not ignored. A credential can travel
   * under any name, so two requests count as the same only if all the rest are the same.
   */
  readonly key: string
  private readonly ignored: ReadonlyArray<string>

  constructor({ path, emptyPath, headers, context }: ProxyRequest, ignored: ReadonlyArray<string>) {
    const sent = (this.sent = recordOf(headers))
    this.ignored = ignored
    const counted = Object.keys(sent).filter((name) => !this.ignores(name) && !cacheHeaders.includes(name))
    // Besides addresses, `Forwarded` names the host and the scheme that the client asked for.
    const forwarded = sent["forwarded"]?.replace(/\b(?:for|by)=[^;,]*/gi, "")
    const values = counted.sort().map((name) => [name, sent[name]])
    this.key = digest(JSON.stringify([context.host, path, emptyPath, forwarded, ignored, values]))
  }

  valuesOf(names: ReadonlyArray<string>): string {
    return names.length === 0 ? "" : digest(JSON.stringify(names.map((name) => [name, this.sent[name]])))
  }

  matches({ names, values }: Variant): boolean {
    return this.valuesOf(names) === values
  }

  /**
   * Which other requests may reuse this request's response. An upstream may respond by the client's address without
   * saying so in `Vary`, so only a response that is explicitly cacheable goes to another address.
   */
  variantOf(headers: IncomingHttpHeaders, explicitlyCacheable: boolean): Variant {
    const varied = membersOf(headers.vary).filter((name) => this.ignores(name))
    const anyAddress = explicitlyCacheable || this.ignored.includes("x-forwarded-for")
    // An upstream that names one address header may have had the address from another.
    const byAddress = !anyAddress || varied.some((name) => addressHeaders.includes(name))
    const names = [...new Set([...varied, ...(byAddress ? addressHeaders : [])])].sort()
    return { names, values: this.valuesOf(names) }
  }

  private ignores(name: string): boolean {
    return incidentalHeaders.has(name) || isTraceHeader(name) || this.ignored.includes(name)
  }
}

/** Whether a member of `Vary` matches no later request. Baggage that an upstream reads is likely to be sent again. */
const matchesNoOther = (name: string): boolean => name === "*" || (isTraceHeader(name) && name !== "baggage")

/** Whether a response may go to any request but its own. */
export const isReusable = (headers: IncomingHttpHeaders): boolean =>
  headers["set-cookie"] === undefined &&
  !/text\/event-stream/i.test(String(headers["content-type"])) &&
  ![...directivesOf(headers).keys()].some((name) => /^(private|no-store)\b/.test(name)) &&
  !membersOf(headers.vary).some(matchesNoOther)
