/** What is recorded of each request, for the access log, the metrics and its span. */
import type { Priority } from "@seawall/core"
import type * as Tracer from "effect/Tracer"
import type { CloseReason, CloseSummary } from "./downstream.ts"

/**
 * What a pool's `cache` or `coalesce` did for a request. With `hit` and `stale` the response was a stored one, with
 * `revalidated` the upstream confirmed a stored one, and with `shared` it was that of another request in flight.
 */
export type CacheOutcome = "hit" | "stale" | "revalidated" | "shared" | "miss" | "bypass"

/** The status of a request that closed before any response began, as nginx logs it. */
export const CLIENT_CLOSED = 499

/** One client request, filled in as it goes. `method`, `host` and `path` are the client's text, so not for labels. */
export class RequestContext {
  requestId = ""
  /** From the server span or the caller's `traceparent`, if there is either. */
  traceId: string | undefined = undefined
  /** The client's address, after trusted proxies. It is empty if the connection was gone before it could be read. */
  client = ""
  method = ""
  /** The requested authority, as it was sent, with any port. It is empty if there was none. */
  host: string
  /** As it was sent, without the query, which may hold secrets. */
  path = ""
  /** The label of the route that matched, such as `/payments` or `POST api.example.com/payments`. */
  route: string | undefined = undefined
  /** The route's pool, even if its fallback responded. */
  pool: string | undefined = undefined
  /** The target of the latest attempt. */
  target: string | undefined = undefined
  attempts = 0
  status: number = CLIENT_CLOSED
  /** The `code` of the gateway's own error response, if it sent one. */
  code: string | undefined = undefined
  /** That response's `proxyError` and `causeDetail`. */
  cause: string | undefined = undefined
  causeDetail: string | undefined = undefined
  cache: CacheOutcome | undefined = undefined
  /** When the request's headers arrived, in milliseconds since the epoch. */
  readonly startedAt: number = Date.now()
  /** From the start until the response began. With no response, it is `totalMillis`. */
  headersMillis = 0
  totalMillis = 0
  /** The bytes on the wire for this request, headers and framing included. */
  bytesIn = 0
  bytesOut = 0
  /** Whether the request closed before its whole response was sent, whichever side was the cause. */
  aborted = false
  /** Who closed the request and why, if it was aborted or was a WebSocket. */
  closeReason: CloseReason | undefined = undefined

  /** The address of the connection's other end, and whether that is a trusted proxy. */
  peer = ""
  trusted = false
  /** The listener's own protocol. */
  protocol: "http" | "https" = "http"
  /** From a trusted proxy, or else the route. */
  priority: Priority.Priority | undefined = undefined
  /** What the next hop gets as `traceparent`. */
  traceparent: string | undefined = undefined
  /** Whether the caller's own `traceparent` was valid, without which its `tracestate` means nothing. */
  continuesTrace = false
  span: Tracer.Span | undefined = undefined
  /** The gateway's member of `Cache-Status` (RFC 9211). */
  cacheStatus: string | undefined = undefined

  private readonly began = performance.now()

  constructor(host: string = "") {
    this.host = host
  }

  /** The cause to report: that of the gateway's error response, or else that of the close. */
  get explanation(): CloseReason | RequestContext | undefined {
    return this.cause === undefined ? this.closeReason : this
  }

  /** Records that the response has begun. Only the first call counts. */
  markResponseStart(): void {
    this.headersMillis ||= performance.now() - this.began
  }

  markEnd({ status = CLIENT_CLOSED, closeReason, bytesIn, bytesOut }: CloseSummary): void {
    this.status = status
    this.aborted = closeReason !== undefined && status !== 101
    this.closeReason = closeReason
    this.bytesIn = bytesIn
    this.bytesOut = bytesOut
    this.totalMillis = performance.now() - this.began
    this.headersMillis ||= this.totalMillis
  }
}
