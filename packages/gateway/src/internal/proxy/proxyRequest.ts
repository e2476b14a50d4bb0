import { HttpRules } from "@seawall/core/http"
import type { IncomingHttpHeaders, IncomingMessage } from "node:http"
import type { Exchange } from "./exchange.ts"
import { requestHeaders } from "./headers.ts"
import { type BodyReader, declaredLength, RequestBody } from "./requestBody.ts"

/** A client's request as it goes upstream, and the exchanges that it has led to. */
export class ProxyRequest {
  readonly method: string
  /** The path and the query. */
  readonly path: string
  /** The headers as the client sent them. */
  readonly received: IncomingHttpHeaders
  /** The headers to send, as alternating names and values. */
  readonly headers: ReadonlyArray<string>
  /** 0 with no body, and Infinity with a chunked one. */
  readonly length: number
  /** The milliseconds left of the client's own deadline, if it gave one. A copy is not bound by it. */
  callerTimeLeft: (() => number) | undefined = undefined
  private readonly source: IncomingMessage
  private readonly maxReplayBytes: number
  private readonly safe: boolean
  private readonly stream: RequestBody | undefined
  private whole: Buffer | undefined
  private readonly exchanges: Array<Exchange> = []
  private closed = false

  constructor(source: IncomingMessage, path: string, maxReplayBytes: number, headers = requestHeaders(source)) {
    this.source = source
    this.method = source.method ?? "GET"
    this.path = path
    this.received = source.headers
    this.headers = headers
    this.length = declaredLength(source)
    this.maxReplayBytes = maxReplayBytes
    const tooLong = this.length > maxReplayBytes && this.length !== Infinity
    this.safe = !tooLong && HttpRules.isSafeToRepeat(this.method, source.headers)
    this.stream = this.length === 0 ? undefined : new RequestBody(source, this.safe ? maxReplayBytes : 0)
  }

  /** Whether another attempt is harmless: nothing has been sent yet, or it is safe to repeat and its body was kept. */
  get canResend(): boolean {
    return (this.safe && this.stream?.replayable !== false) || !this.exchanges.some((exchange) => exchange.sent)
  }

  /** Whether attempts can run side by side, which needs a body that is known to fit. */
  get canHedge(): boolean {
    return this.safe && this.length !== Infinity
  }

  /** Whether the upload is held up by the client. */
  get waitingOnClient(): boolean {
    return this.stream?.starved === true
  }

  /** The same request with a life of its own, for one with no body whose answer other clients will share. */
  copy(): ProxyRequest {
    return new ProxyRequest(this.source, this.path, this.maxReplayBytes, [...this.headers])
  }

  /** The body for a new attempt. */
  openBody(): Buffer | BodyReader | undefined {
    if (this.exchanges.length === 0) this.whole = this.stream?.takeIfComplete()
    return this.whole ?? this.stream?.reader()
  }

  /** Ties an exchange to this request, so that it ends no later. */
  own(exchange: Exchange): void {
    if (this.closed) exchange.abort()
    else this.exchanges.push(exchange)
  }

  /** Unties an exchange, for another request to own. */
  disown(exchange: Exchange): void {
    const index = this.exchanges.indexOf(exchange)
    if (index >= 0) this.exchanges.splice(index, 1)
  }

  close(): void {
    this.closed = true
    for (const exchange of this.exchanges) exchange.abort()
    this.stream?.discard()
  }
}
