/** Which requests may be given one answer. It errs on the side of not sharing. */
import { HttpRules } from "@seawall/core/http"
import { hash } from "node:crypto"
import type { IncomingHttpHeaders } from "node:http"
import { addressHeaders } from "../http/forwardedHeaders.ts"
import { membersOf, recordOf } from "../http/headers.ts"
import { isTraceHeader } from "../http/traceHeaders.ts"
import type { ProxyRequest } from "../proxy/proxyRequest.ts"
import { directivesOf } from "./freshness.ts"

/** Like trace headers, these differ from one request to the next without being a credential, or saying what is asked for. */
const incidental: ReadonlySet<string> = new Set([
  ...addressHeaders,
  HttpRules.priorityHeader,
  "cdn-loop",
  "referer",
  "user-agent",
  "via"
])

/** What a request says to a cache. The cache acts on these itself, and leaves them out of its lookups. */
export const toCache: ReadonlyArray<string> = ["cache-control", "if-modified-since", "if-none-match", "pragma"]

/** Whether a request is one for a whole resource, with nothing that only the upstream can judge. */
export const isForWhole = ({ length, upgrade, received }: ProxyRequest): boolean =>
  length === 0 &&
  upgrade === undefined &&
  (received.range ?? received["if-match"] ?? received["if-unmodified-since"]) === undefined

/** Keeps keys small, however long the text is, and keeps credentials out of them. */
export const digest = (text: string): string => hash("sha256", text, "base64")

/** The requests that may have an answer, among those with the same key: the ones that agree on these headers. */
export interface Variant {
  readonly names: ReadonlyArray<string>
  /** A digest of the values, or empty if there are no names. */
  readonly values: string
}

/** A request, as far as sharing goes. */
export class RequestKey {
  /** The headers that the upstream gets. */
  readonly sent: Record<string, string>
  /**
   * A digest of the host, the path and every header that it does not overlook. A credential can travel
   * under any name, so two requests count as the same only if all the rest are the same.
   */
  readonly key: string
  private readonly ignored: ReadonlyArray<string>

  constructor({ path, emptyPath, headers, context }: ProxyRequest, ignored: ReadonlyArray<string>) {
    const sent = (this.sent = recordOf(headers))
    this.ignored = ignored
    const counted = Object.keys(sent).filter((name) => !this.overlooks(name) && !toCache.includes(name))
    // Beside addresses, it names the host and the scheme that the client asked for.
    const forwarded = sent["forwarded"]?.replace(/\b(?:for|by)=[^;,]*/gi, "")
    const values = counted.sort().map((name) => [name, sent[name]])
    this.key = digest(JSON.stringify([context.host, path, emptyPath, forwarded, ignored, values]))
  }

  valuesOf(names: ReadonlyArray<string>): string {
    return names.length === 0 ? "" : digest(JSON.stringify(names.map((name) => [name, this.sent[name]])))
  }

  isIn({ names, values }: Variant): boolean {
    return this.valuesOf(names) === values
  }

  /**
   * Who else may have this request's answer. An upstream may answer by the client's address without saying so, so
   * only an answer that `invites` a shared cache goes to another address.
   */
  audienceOf(headers: IncomingHttpHeaders, invites: boolean): Variant {
    const varied = membersOf(headers.vary).filter((name) => this.overlooks(name))
    const anyAddress = invites || this.ignored.includes("x-forwarded-for")
    // An upstream that names one address header may have had the address from another.
    const byAddress = !anyAddress || varied.some((name) => addressHeaders.includes(name))
    const names = [...new Set([...varied, ...(byAddress ? addressHeaders : [])])].sort()
    return { names, values: this.valuesOf(names) }
  }

  private overlooks(name: string): boolean {
    return incidental.has(name) || isTraceHeader(name) || this.ignored.includes(name)
  }
}

/** Whether a member of `Vary` matches no later request. Baggage that an upstream reads is likely to be sent again. */
const matchesNoOther = (name: string): boolean => name === "*" || (isTraceHeader(name) && name !== "baggage")

/** Whether an answer may go to any request but its own. */
export const isShareable = (headers: IncomingHttpHeaders): boolean =>
  headers["set-cookie"] === undefined &&
  !/text\/event-stream/i.test(String(headers["content-type"])) &&
  ![...directivesOf(headers).keys()].some((name) => /^(private|no-store)\b/.test(name)) &&
  !membersOf(headers.vary).some(matchesNoOther)
