/**
 * A client's request and its response, whatever protocol carries them. Everything above the listener uses this class.
 * An adapter, such as the one in `http1/`, implements the abstract members and gets the body limit from here.
 */
import type * as NodeHttpServer from "@effect/platform-node/NodeHttpServer"
import type * as Effect from "effect/Effect"
import type { IncomingHttpHeaders } from "node:http"
import type { Duplex, Readable } from "node:stream"
import type { Peer } from "./clientAddress.ts"
import { bodyTooLarge, type ErrorResponse, sendError } from "./errorResponse.ts"
import type { HeaderList } from "./headers.ts"
import type { RequestContext } from "./requestContext.ts"

/** Who closed a request before its response was whole, or closed a tunnel, and why. */
export interface CloseReason {
  readonly by: "client" | "upstream" | "gateway"
  /** One of a fixed set of names, which are RFC 9209's where it has one. */
  readonly cause: string
  /** The system's error code, the parser's diagnostic, or the code of the gateway's own error response. */
  readonly causeDetail?: string | undefined
}

export const closeReasons = {
  clientClosed: { by: "client", cause: "connection_closed" },
  upstreamClosed: { by: "upstream", cause: "connection_closed" },
  upstreamSilent: { by: "gateway", cause: "connection_read_timeout" },
  clientNotReading: { by: "gateway", cause: "client_read_timeout" },
  tunnelIdle: { by: "gateway", cause: "idle_timeout" },
  badPipelining: { by: "gateway", cause: "http_request_error" },
  shutdown: { by: "gateway", cause: "shutdown" },
  internal: { by: "gateway", cause: "proxy_internal_error" }
} as const satisfies Record<string, CloseReason>

/** The reason, if it is the other side of a stream that has closed or broken it. */
export const closedByPeer = (stream: Duplex, by: "client" | "upstream"): CloseReason | undefined => {
  const { code = "" }: Partial<NodeJS.ErrnoException> = stream.errored ?? {}
  if (/^(ECONNRESET|EPIPE|ETIMEDOUT|E(HOST|NET)UNREACH|ERR_SSL_.*)$/.test(code)) {
    return { by, cause: "connection_terminated", causeDetail: code }
  }
  if (!stream.readableEnded) return undefined
  return by === "client" ? closeReasons.clientClosed : closeReasons.upstreamClosed
}

/** Receives a request's or a response's body. */
export interface BodySink {
  /** Returns false to pause the sender until it is resumed. */
  readonly write: (chunk: Buffer) => boolean
  readonly end: (trailers: IncomingHttpHeaders | undefined) => void
  /** Called in place of `end` if the body is incomplete. */
  readonly fail: () => void
}

/** How a request ended. */
export interface CloseSummary {
  /** The response's status, if its headers were written. */
  readonly status: number | undefined
  /** Why it closed, unless a whole response was sent. A tunnel always has a reason. */
  readonly closeReason: CloseReason | undefined
  /** The bytes on the wire that belong to this request, headers and framing included. */
  readonly bytesIn: number
  readonly bytesOut: number
}

/** An Effect HTTP application, as a function of Node's request and response. It takes those of HTTP/1 and of HTTP/2. */
export type NodeHandler = Effect.Success<ReturnType<typeof NodeHttpServer.makeHandler>>

export abstract class Downstream {
  abstract readonly method: string
  /** As it was sent: usually a path and a query, but it may be a whole URL or `*`. */
  abstract readonly requestTarget: string
  abstract readonly httpVersion: string
  /** By lower-case name. The authority is in `host`. */
  abstract readonly headers: IncomingHttpHeaders
  /** As they were sent, in alternating names and values. */
  abstract readonly rawHeaders: ReadonlyArray<string>
  abstract readonly peer: Peer
  /** The body's declared length: 0 if there is no body, and Infinity if its length is unknown. */
  abstract readonly bodyLength: number
  /** The request's trailers, if it has any, once its body has ended. */
  abstract readonly trailers: IncomingHttpHeaders | undefined
  /** The protocol that the client asks to switch to, if the adapter can. */
  abstract readonly upgrade: "websocket" | undefined
  abstract readonly headersSent: boolean
  /** Whether `end` has been called. */
  abstract readonly ended: boolean
  /** Whether nothing more can reach the client. */
  abstract readonly disconnected: boolean
  /** Whether `write` has returned false, and the client has not caught up since. */
  abstract readonly needsDrain: boolean
  /** The request's body. It ends only if it is whole, and otherwise fails. */
  protected abstract readonly body: Readable

  /** Set by the router. A request to the admin port has none. */
  context: RequestContext | undefined = undefined
  /** The listener's limit, until `limitBody` replaces it. */
  maxBodyBytes: number
  rejected = false
  private bodyBytes = 0
  private bodySink: BodySink | undefined = undefined
  private aborted = false
  private abortListener: (() => void) | undefined = undefined
  private closeListener: ((summary: CloseSummary) => void) | undefined = undefined

  constructor(maxBodyBytes: number) {
    this.maxBodyBytes = maxBodyBytes
  }

  /** Adds a header to whichever response is sent. */
  abstract setHeader(name: string, value: string): void
  /** Sets the response's status and headers, which go out with the first `write` or with `end`. */
  abstract writeHead(status: number, statusText: string | undefined, headers: HeaderList): void
  abstract flushHead(): void
  /** Returns false if the client is behind. Write no more until the `onDrain` listener is called. */
  abstract write(chunk: Buffer): boolean
  /** Returns a function that removes the listener, which an idle connection would otherwise keep alive. */
  abstract onDrain(listener: () => void): () => void
  /** Ends the response, or closes a tunnel cleanly. Trailers are dropped if the framing cannot carry them. */
  abstract end(lastChunk?: Buffer | string, trailers?: IncomingHttpHeaders): void
  /** Aborts the response or the tunnel, so that the client cannot take what it has for a whole body. */
  abstract reset(reason: CloseReason): void
  /** Records why the request is about to close. The first reason counts, since one closing leads to others. */
  abstract noteCloseReason(reason: CloseReason): void
  /** Accepts `upgrade`, and returns the client's end of the tunnel. */
  abstract acceptUpgrade(headers: HeaderList): Duplex
  /** Lets an Effect application read the body and respond. It sees `rewrite` in place of what the client sent. */
  abstract delegate(handler: NodeHandler, rewrite?: { url: string; headers: IncomingHttpHeaders }): void
  /** Called once by `reject`, before the error is sent. It must make `body` fail, and drop the rest of the upload. */
  protected abstract stopReceiving(error: ErrorResponse): void

  /**
   * Sets the body limit, and returns false if the request is rejected. A declared length over the limit is rejected
   * here, and a body of unknown length when it passes the limit.
   */
  limitBody(maxBodyBytes: number = this.maxBodyBytes): boolean {
    // A greater length could not be forwarded exactly.
    this.maxBodyBytes = Math.min(maxBodyBytes, Number.MAX_SAFE_INTEGER)
    this.checkBodySize(this.bodyLength === Infinity ? 0 : this.bodyLength)
    return !this.rejected
  }

  /**
   * Rejects the request if a body of at least `bytes` is over the limit. `readBody` calls this itself. An adapter calls
   * it too as bytes arrive, to cover a body that is discarded, or that a delegate reads.
   */
  checkBodySize(bytes: number): void {
    this.bodyBytes = Math.max(this.bodyBytes, bytes)
    if (this.bodyBytes > this.maxBodyBytes) this.reject(bodyTooLarge(this.maxBodyBytes))
  }

  /** Returns the whole body, if it has already arrived and nothing has read it. */
  takeBody(): Buffer | undefined {
    // With no encoding set, a readable returns its buffered bytes as one Buffer.
    return this.body.readableLength === this.bodyLength ? (this.body.read() as Buffer) : undefined
  }

  /** Streams the body to a sink, which gets no byte past the limit. Call it at most once. */
  readBody(sink: BodySink): void {
    let bytes = 0
    this.bodySink = sink
    this.body
      .on("data", (chunk: Buffer) => {
        this.checkBodySize((bytes += chunk.length))
        if (!this.rejected && this.bodySink?.write(chunk) === false) this.body.pause()
      })
      .on("end", () => this.rejected || this.bodySink?.end(this.trailers))
      .on("error", () => this.bodySink?.fail())
  }

  pauseBody(): void {
    this.body.pause()
  }

  resumeBody(): void {
    this.body.resume()
  }

  /** Drops whatever the client has still to send, so that its connection can serve another request. */
  discardBody(): void {
    this.bodySink = undefined
    this.body.resume()
  }

  /** Responds with an error in place of the route, stops reading the request, and aborts the work on it. */
  reject(error: ErrorResponse): void {
    if (this.rejected) return
    this.rejected = true
    this.stopReceiving(error)
    sendError(this, error)
    this.abort()
  }

  /** Sets the one listener that is called if work on the request should stop, because it was rejected or closed early. */
  onAbort(listener: () => void): void {
    if (this.aborted) listener()
    else this.abortListener = listener
  }

  /** Sets the one listener that is called when the request is over, however it ends. */
  onClose(listener: (summary: CloseSummary) => void): void {
    this.closeListener = listener
  }

  /** The adapter calls this exactly once, when the response has been sent or never will be. */
  protected closed(summary: CloseSummary): void {
    this.closeListener?.(summary)
    if (summary.closeReason !== undefined) this.abort()
  }

  private abort(): void {
    if (this.aborted) return
    this.aborted = true
    this.abortListener?.()
  }
}
