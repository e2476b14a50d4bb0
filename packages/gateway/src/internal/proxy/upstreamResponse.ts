/** A response from a pool: one that is arriving from a target, whatever protocol carries it, or one held in memory. */
import type { IncomingHttpHeaders } from "node:http"
import type { Duplex } from "node:stream"
import type { BodySink } from "../http/downstream.ts"
import type { NameCase } from "../http/headers.ts"
import { afterReads } from "../system/timers.ts"
import type { BodyReader } from "./replayableBody.ts"
import { UpstreamFailed } from "./upstreamFailed.ts"

export interface ResponseHead {
  readonly status: number
  readonly statusText: string
  readonly headers: IncomingHttpHeaders
  readonly nameCase?: NameCase | undefined
}

/** A response that is whole in memory, so that it can be sent to any number of clients. */
export interface BufferedResponse extends ResponseHead {
  readonly body: Buffer
}

export type PoolResponse = UpstreamResponse | BufferedResponse

/** What a protocol adapter does for one request to a target. */
export interface UpstreamTransport {
  /** Whether the request has an open connection. */
  readonly connected: boolean
  /** Whether writing the request has begun. */
  readonly started: boolean
  /** Whether the request went out on a reused connection, and nothing came back. It may have been closed as idle. */
  readonly staleConnection: boolean
  readonly pause: () => void
  readonly resume: () => void
  /** Cancels the request, or closes its tunnel. */
  readonly abort: () => void
  /** Called once, when the response is over for any reason. */
  readonly release: () => void
}

/** How much of a body is read ahead while the policies decide what to do with its response. */
const READ_AHEAD = 64 * 1024

/** One request to one target, and its response as it arrives. The adapter calls the methods named `receive...`. */
export class UpstreamResponse implements ResponseHead {
  /** 0 until the headers have arrived. */
  status = 0
  statusText = ""
  headers: IncomingHttpHeaders = {}
  nameCase: NameCase | undefined = undefined
  /** The part of the body that arrived before there was a sink. */
  chunks: Array<Buffer> = []
  trailers: IncomingHttpHeaders | undefined = undefined
  /** `open` until the body has ended or failed. */
  state: "open" | "complete" | "broken" = "open"
  /** Whether the response says where its body ends. If not, an upstream that dies looks like one that has finished. */
  framed = false
  /** Whether the client set the time that the upstream had: by its own deadline, or by a slow upload. */
  deadlineInherited = false
  /** Why the body is incomplete, unless it was the gateway that aborted it. */
  failure: UpstreamFailed | undefined = undefined
  /** The upstream's end of the tunnel, once it has switched to WebSocket. The response is open until that closes. */
  tunnel: Duplex | undefined = undefined
  /** Set by the adapter when it takes the request. */
  transport: UpstreamTransport | undefined = undefined
  readonly requestBody: Buffer | BodyReader | undefined
  private readonly upload: BodyReader | undefined
  private readonly settle: (failure: UpstreamFailed | undefined) => void
  private closeListener: (() => void) | undefined = undefined
  private bufferedBytes = 0
  private readAheadLimit = READ_AHEAD
  private onReadAhead: (() => void) | undefined = undefined
  private sink: BodySink | undefined = undefined

  /** `settle` is called once: when the response's headers have arrived, or with the reason that there will be none. */
  constructor(requestBody: Buffer | BodyReader | undefined, settle: (failure: UpstreamFailed | undefined) => void) {
    this.requestBody = requestBody
    this.upload = Buffer.isBuffer(requestBody) ? undefined : requestBody
    this.settle = settle
  }

  /** Whether any of the request was written, so that the upstream may have seen it. */
  get sent(): boolean {
    return this.transport?.started === true && this.upload?.hasBegun() !== false
  }

  /** Whether the request is still waiting for a connection. */
  get connecting(): boolean {
    return this.state === "open" && this.transport?.started !== true && this.transport?.connected !== true
  }

  /** Calls back when the upstream is no longer in use, which may be at once. */
  onClose(callback: () => void): void {
    if (this.state !== "open") return callback()
    const earlier = this.closeListener
    this.closeListener = () => {
      earlier?.()
      callback()
    }
  }

  /** Reads the body into `chunks`, and calls back when it is over or has passed `limit` bytes. */
  readAhead(limit: number, callback: () => void): void {
    if (this.state !== "open" || this.bufferedBytes > limit) return callback()
    this.readAheadLimit = limit
    this.onReadAhead = callback
    this.resume()
  }

  /** Sends `chunks`, and then the rest of the body and the trailers, to a sink. */
  pipeTo(sink: BodySink): void {
    this.sink = sink
    let wantsMore = true
    for (const chunk of this.chunks.splice(0)) wantsMore = sink.write(chunk)
    if (this.state === "complete") sink.end(this.trailers)
    else if (this.state === "broken") sink.fail()
    else if (wantsMore) this.resume()
    else this.transport?.pause()
  }

  resume(): void {
    if (this.state === "open") this.transport?.resume()
  }

  /** Cancels the request, unless the response is already over. A request that has not been sent never will be. */
  abort(): void {
    if (this.state !== "open") return
    this.close("broken")
    this.transport?.abort()
  }

  receiveHead({ status, statusText, headers, nameCase }: ResponseHead, framed: boolean, tunnel?: Duplex): void {
    this.status = status
    this.statusText = statusText
    this.headers = headers
    this.nameCase = nameCase
    this.framed = framed
    if (tunnel !== undefined) {
      this.tunnel = tunnel
      tunnel.once("close", () => this.state === "open" && this.close(tunnel.errored ? "broken" : "complete"))
      return queueMicrotask(() => this.settle(undefined))
    }
    if (this.upload?.isWaitingForClient() === true) this.deadlineInherited = true
    // By then the parser has passed on whatever came with the headers. A small response is thus whole before the
    // policies see it: it goes out in one write, and dropping it for a retry does not cost the connection.
    afterReads(() => this.settle(undefined))
  }

  /** Returns false if the adapter must pause. */
  receiveData(chunk: Buffer): boolean {
    if (this.sink !== undefined) return this.sink.write(chunk)
    this.chunks.push(chunk)
    if ((this.bufferedBytes += chunk.length) <= this.readAheadLimit) return true
    this.stopReadingAhead()
    return false
  }

  receiveEnd(trailers: IncomingHttpHeaders | undefined): void {
    if (this.state !== "open") return
    this.trailers = trailers
    this.close("complete")
    this.sink?.end(trailers)
  }

  receiveError(cause: Error, awaitedClient: boolean = this.upload?.isWaitingForClient() === true): void {
    if (this.state !== "open") return
    const progress = this.status !== 0 ? "responding" : this.sent ? "sent" : "unsent"
    const failure = new UpstreamFailed(cause, progress, awaitedClient)
    if (this.status !== 0) this.failure = failure
    this.close("broken")
    if (this.status === 0) this.settle(failure)
    else this.sink?.fail()
  }

  private close(state: "complete" | "broken"): void {
    this.state = state
    this.upload?.close()
    this.transport?.release()
    this.closeListener?.()
    this.stopReadingAhead()
  }

  private stopReadingAhead(): void {
    // As for the headers, the caller goes on once the parser has returned.
    if (this.onReadAhead !== undefined) queueMicrotask(this.onReadAhead)
    this.onReadAhead = undefined
  }
}
