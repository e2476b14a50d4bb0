import type { Priority } from "@seawall/core"
import type * as Tracer from "effect/Tracer"
import type { IncomingMessage } from "node:http"
import type { ConnectionEnd } from "./closeReason.ts"

/**
 * What a pool's `cache` or `coalesce` did for a request. With `hit` and `stale` the answer was a stored one, with
 * `revalidated` the upstream confirmed a stored one, and with `shared` it was that of another request in progress.
 */
export type CacheOutcome = "hit" | "stale" | "revalidated" | "shared" | "miss" | "bypass"

/** The status of a visit whose connection closed before any answer began, as nginx logs it. */
export const CLIENT_CLOSED = 499

/** One client request, filled in as it goes. `method`, `host` and `path` are the client's text, so not for labels. */
export class RequestContext {
  requestId = ""
  /** From the server span or the caller's `traceparent`, if there is either. */
  traceId: string | undefined = undefined
  /** The client's address, after trusted proxies. It is empty if the connection was gone before it could be read. */
  client = ""
  method = ""
  /** The authority that was asked for, as it was sent, with any port. It is empty if there was none. */
  host = ""
  /** As it was sent, without the query, which may hold secrets. */
  path = ""
  /** The label of the route that matched, such as `/payments` or `POST api.example.com/payments`. */
  route: string | undefined = undefined
  /** The route's pool, even if its fallback answered. */
  pool: string | undefined = undefined
  /** The target of the latest attempt. */
  target: string | undefined = undefined
  attempts = 0
  status: number = CLIENT_CLOSED
  /** The `code` of the gateway's own answer, if it refused. */
  code: string | undefined = undefined
  /** The kind of error in that answer's `Proxy-Status`, and the system's code or the parser's complaint behind it, if any. */
  cause: string | undefined = undefined
  causeDetail: string | undefined = undefined
  cache: CacheOutcome | undefined = undefined
  /** When the request's headers were in, in milliseconds since the epoch. */
  readonly startedAt: number = Date.now()
  /** From the start until the answer began. With no answer, it is `totalMillis`. */
  headersMillis = 0
  totalMillis = 0
  /** What the connection carried for this request, headers and framing included. */
  bytesIn = 0
  bytesOut = 0
  /** Whether the connection closed before the whole answer was sent, whichever side was the cause. */
  aborted = false
  /** Who ended it and why, if it was cut off or was a WebSocket. */
  ending: ConnectionEnd | undefined = undefined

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

  /** A visit for work that no client is waiting on. */
  static unreported(host: string): RequestContext {
    const visit = new RequestContext()
    visit.host = host
    return visit
  }

  /** Notes that the answer has begun, unless that is already known. */
  answered(): void {
    this.headersMillis ||= performance.now() - this.began
  }

  ended(): void {
    this.totalMillis = performance.now() - this.began
    this.headersMillis ||= this.totalMillis
  }
}

const slot = Symbol("seawall/Visit")

// A property is much cheaper than a WeakMap, whose entries the collector has to visit one by one.
type Visited = IncomingMessage & { [slot]?: RequestContext }

export const attachVisit = (request: Visited, visit: RequestContext): void => {
  request[slot] = visit
}

/** The visit of a request that has reached the router. */
export const contextOf = (request: Visited): RequestContext | undefined => request[slot]
