import { HttpRules } from "@seawall/core/http"
import type { IncomingHttpHeaders, IncomingMessage } from "node:http"
import { namedIn, recordOf, requestHeaders, without } from "../http/headers.ts"
import { upgradeOf } from "../http/incomingRequest.ts"
import { type BodyReader, declaredLength, RequestBody } from "../http/replayableBody.ts"
import { RequestContext } from "../http/requestContext.ts"
import type { UpstreamResponse } from "./upstreamResponse.ts"

/** A request that no client is waiting on, with its body whole. */
export interface Detached {
  readonly method: string
  /** The path and the query. */
  readonly path: string
  /** The path as the client sent it, before its route stripped any prefix. */
  readonly clientPath?: string | undefined
  /** The headers to send, as alternating names and values: those of `requestHeaders`, and the client's `Host`. */
  readonly headers: ReadonlyArray<string>
  readonly body?: Uint8Array | undefined
}

interface Parts {
  readonly method: string
  readonly path: string
  readonly emptyPath: boolean
  readonly received: IncomingHttpHeaders
  readonly headers: ReadonlyArray<string>
  readonly visit: RequestContext
  readonly length: number
  readonly safe: boolean
  readonly stream?: RequestBody | undefined
  readonly whole?: Buffer | undefined
  readonly upgrade?: string | undefined
}

const isEmptyPath = (path: string, clientPath: string): boolean =>
  (path.length === 1 || path[1] === "?") && !clientPath.endsWith("/")

/** A client's request as it goes upstream, and the exchanges that it has led to. */
export class ProxyRequest {
  readonly method: string
  /** The path and the query. */
  readonly path: string
  /** Whether `stripPrefix` took the whole path, so that the slash in `path` is not the client's. */
  readonly emptyPath: boolean
  /** The headers as the client sent them. */
  readonly received: IncomingHttpHeaders
  /** The headers to send, as alternating names and values. */
  readonly headers: ReadonlyArray<string>
  /** Where attempts are recorded. A request with no client has one of its own, which is never reported. */
  readonly visit: RequestContext
  /** 0 with no body, and Infinity with a chunked one. */
  readonly length: number
  /** The protocol that it asks to switch to, if it does. Such a request is never shared or hedged. */
  readonly upgrade: string | undefined
  /** The milliseconds left of the client's own deadline, if it gave one. A copy is not bound by it. */
  callerTimeLeft: (() => number) | undefined = undefined
  private readonly safe: boolean
  private readonly stream: RequestBody | undefined
  private whole: Buffer | undefined
  private readonly exchanges: Array<UpstreamResponse> = []
  private closed = false

  private constructor(parts: Parts) {
    this.method = parts.method
    this.path = parts.path
    this.emptyPath = parts.emptyPath
    this.received = parts.received
    this.headers = parts.headers
    this.visit = parts.visit
    this.length = parts.length
    this.upgrade = parts.upgrade
    this.safe = parts.safe
    this.stream = parts.stream
    this.whole = parts.whole
  }

  static from(source: IncomingMessage, visit: RequestContext, path: string, maxReplayBytes: number): ProxyRequest {
    const { method } = visit
    const received = source.headers
    const length = declaredLength(source)
    const named = namedIn(received.connection)
    const tooLong = length > maxReplayBytes && length !== Infinity
    // A key that is meant for this hop does not reach the upstream, which then cannot tell a repeat.
    const safe = !tooLong && HttpRules.isSafeToRepeat(method, named.includes("idempotency-key") ? {} : received)
    return new ProxyRequest({
      method,
      path,
      emptyPath: isEmptyPath(path, visit.path),
      received,
      headers: requestHeaders(source, visit),
      visit,
      length,
      safe,
      stream: length === 0 ? undefined : new RequestBody(source, safe ? maxReplayBytes : 0),
      whole: undefined,
      upgrade: upgradeOf(source)
    })
  }

  /** A request with no client. Whoever makes it must `close` it, which ends any exchange that is still open. */
  static detached({ method, path, clientPath = "/", headers: all, body }: Detached): ProxyRequest {
    const received = recordOf(all)
    const headers = without(all, (name) => name === "host")
    const visit = RequestContext.unreported(received["host"] ?? "")
    const length = body?.length ?? 0
    const whole = body === undefined || length === 0 ? undefined : Buffer.from(body.buffer, body.byteOffset, length)
    const safe = HttpRules.isSafeToRepeat(method, received)
    const emptyPath = isEmptyPath(path, clientPath)
    return new ProxyRequest({ method, path, emptyPath, received, headers, visit, length, safe, whole })
  }

  /** Whether another attempt is harmless: nothing has been sent yet, or it is safe to repeat and its body was kept. */
  get canResend(): boolean {
    return (this.safe && this.stream?.replayable !== false) || !this.exchanges.some((exchange) => exchange.sent)
  }

  /** The exchanges of which something was written, so that a target may have acted on them. */
  get sentExchanges(): ReadonlyArray<UpstreamResponse> {
    return this.exchanges.filter((exchange) => exchange.sent)
  }

  /** Whether attempts can run side by side, which needs a body that is known to fit. */
  get canHedge(): boolean {
    return this.safe && this.length !== Infinity && this.upgrade === undefined
  }

  /** How many of its exchanges have had nothing written. */
  get unsentCount(): number {
    return this.exchanges.filter((exchange) => !exchange.sent).length
  }

  /** Whether the upload is held up by the client. */
  get waitingOnClient(): boolean {
    return this.stream?.waitingForClient === true
  }

  /** The same request with a life of its own, for one with no body whose answer other clients will share. */
  copy(headers: ReadonlyArray<string> = this.headers, visit: RequestContext = this.visit): ProxyRequest {
    const { method, path, emptyPath, received } = this
    return new ProxyRequest({ method, path, emptyPath, received, headers, visit, length: 0, safe: true })
  }

  /** The body for a new attempt. */
  openBody(): Buffer | BodyReader | undefined {
    if (this.exchanges.length === 0) this.whole ??= this.stream?.takeIfComplete()
    return this.whole ?? this.stream?.reader()
  }

  /** Ties an exchange to this request, so that it ends no later. */
  own(exchange: UpstreamResponse): void {
    if (this.closed) exchange.abort()
    else this.exchanges.push(exchange)
  }

  /** Unties an exchange, for another request to own. */
  disown(exchange: UpstreamResponse): void {
    const index = this.exchanges.indexOf(exchange)
    if (index >= 0) this.exchanges.splice(index, 1)
  }

  close(): void {
    this.closed = true
    for (const exchange of this.exchanges) exchange.abort()
    this.stream?.discard()
  }
}
