/** A request as it goes upstream. */
import { HttpRules } from "@seawall/core/http"
import type * as Effect from "effect/Effect"
import type { IncomingHttpHeaders } from "node:http"
import type { Downstream } from "../http/downstream.ts"
import { hopByHopIn, omitHeaders, recordOf, requestHeaders } from "../http/headers.ts"
import { RequestContext } from "../http/requestContext.ts"
import { type BodyReader, ReplayableBody } from "./replayableBody.ts"
import type { Failure } from "./upstreamFailed.ts"
import type { PoolResponse, UpstreamResponse } from "./upstreamResponse.ts"

/** Gets the response to a request. Caching, coalescing and fallback each wrap one of these in another. */
export type Fetch = (request: ProxyRequest) => Effect.Effect<PoolResponse, Failure>

/** Sends a request to a pool's targets, through its policies. */
export type Send = (request: ProxyRequest) => Effect.Effect<UpstreamResponse, Failure>

/** A request that no client is waiting on, with its body whole. */
export interface DetachedRequest {
  readonly method: string
  /** The path and the query. */
  readonly path: string
  /** The path as the client sent it, before its route stripped any prefix. */
  readonly clientPath?: string | undefined
  /** The headers to send, as alternating names and values: those of `requestHeaders`, and the client's `Host`. */
  readonly headers: ReadonlyArray<string>
  readonly body?: Uint8Array | undefined
}

interface Fields extends Pick<
  ProxyRequest,
  "method" | "path" | "emptyPath" | "received" | "headers" | "context" | "length"
> {
  readonly repeatable: boolean
  readonly stream?: ReplayableBody | undefined
  readonly whole?: Buffer | undefined
  readonly upgrade?: string | undefined
}

const isEmptyPath = (path: string, clientPath: string): boolean =>
  (path.length === 1 || path[1] === "?") && !clientPath.endsWith("/")

/** A request, and the upstream responses of its attempts, which end no later than it does. */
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
  readonly context: RequestContext
  /** 0 with no body, and Infinity with one of unknown length. */
  readonly length: number
  /** The protocol that the client asks to switch to, if any. Such a request is never cached, coalesced or hedged. */
  readonly upgrade: string | undefined
  /** The milliseconds left of the client's own deadline, if it gave one. A copy is not bound by it. */
  callerTimeLeft: (() => number) | undefined = undefined
  private readonly repeatable: boolean
  private readonly stream: ReplayableBody | undefined
  private whole: Buffer | undefined
  private readonly responses: Array<UpstreamResponse> = []
  private closed = false

  private constructor(fields: Fields) {
    this.method = fields.method
    this.path = fields.path
    this.emptyPath = fields.emptyPath
    this.received = fields.received
    this.headers = fields.headers
    this.context = fields.context
    this.length = fields.length
    this.upgrade = fields.upgrade
    this.repeatable = fields.repeatable
    this.stream = fields.stream
    this.whole = fields.whole
  }

  static from(downstream: Downstream, context: RequestContext, path: string, maxReplayBytes: number): ProxyRequest {
    const { method } = context
    const received = downstream.headers
    const length = downstream.bodyLength
    const hopByHop = hopByHopIn(received.connection)
    const tooLong = length > maxReplayBytes && length !== Infinity
    // A key that is meant for this hop does not reach the upstream, which then cannot tell a repeat.
    const repeatable =
      !tooLong && HttpRules.isSafeToRepeat(method, hopByHop.includes("idempotency-key") ? {} : received)
    return new ProxyRequest({
      method,
      path,
      emptyPath: isEmptyPath(path, context.path),
      received,
      headers: requestHeaders(downstream, context),
      context,
      length,
      repeatable,
      stream: length === 0 ? undefined : new ReplayableBody(downstream, repeatable ? maxReplayBytes : 0),
      whole: undefined,
      upgrade: downstream.upgrade
    })
  }

  /** A request with no client. Whoever makes it must `close` it, which aborts any response that is still open. */
  static detached({ method, path, clientPath = "/", headers: all, body }: DetachedRequest): ProxyRequest {
    const received = recordOf(all)
    const headers = omitHeaders(all, (name) => name === "host")
    const context = new RequestContext(received["host"])
    const length = body?.length ?? 0
    const whole = body === undefined || length === 0 ? undefined : Buffer.from(body.buffer, body.byteOffset, length)
    const repeatable = HttpRules.isSafeToRepeat(method, received)
    const emptyPath = isEmptyPath(path, clientPath)
    return new ProxyRequest({ method, path, emptyPath, received, headers, context, length, repeatable, whole })
  }

  /** Whether another attempt is harmless: nothing has been sent yet, or it is safe to repeat and its body was kept. */
  get canResend(): boolean {
    return (this.repeatable && this.stream?.replayable !== false) || !this.responses.some((response) => response.sent)
  }

  /** The attempts of which something was written, so that a target may have acted on them. */
  get sentAttempts(): ReadonlyArray<UpstreamResponse> {
    return this.responses.filter((response) => response.sent)
  }

  /** Whether attempts can run side by side, which needs a body that is known to fit. */
  get canHedge(): boolean {
    return this.repeatable && this.length !== Infinity && this.upgrade === undefined
  }

  /** How many of its attempts have had nothing written. */
  get unsentCount(): number {
    return this.responses.filter((response) => !response.sent).length
  }

  /** Whether the upload is held up by the client. */
  get waitingForClient(): boolean {
    return this.stream?.waitingForClient === true
  }

  /** Copies a request that has no body. The copy can outlive its client, to fetch a response that others wait for. */
  copy(headers: ReadonlyArray<string> = this.headers, context: RequestContext = this.context): ProxyRequest {
    const { method, path, emptyPath, received } = this
    return new ProxyRequest({ method, path, emptyPath, received, headers, context, length: 0, repeatable: true })
  }

  /** The body for a new attempt. */
  openBody(): Buffer | BodyReader | undefined {
    if (this.responses.length === 0) this.whole ??= this.stream?.takeIfComplete()
    return this.whole ?? this.stream?.reader()
  }

  /** Ties a response to this request, so that `close` aborts it. */
  own(response: UpstreamResponse): void {
    if (this.closed) response.abort()
    else this.responses.push(response)
  }

  /** Unties a response, for another request to own. */
  disown(response: UpstreamResponse): void {
    const index = this.responses.indexOf(response)
    if (index >= 0) this.responses.splice(index, 1)
  }

  close(): void {
    this.closed = true
    for (const response of this.responses) response.abort()
    this.stream?.discard()
  }
}
