import { constVoid } from "effect/Function"
import type { IncomingHttpHeaders } from "node:http"
import type { Socket } from "node:net"
import type { Duplex } from "node:stream"
import type { Dispatcher } from "undici"
import { type Spelling, spellingOf } from "../http/headers.ts"
import type { BodyReader } from "../http/replayableBody.ts"
import { reset } from "../http1/sockets.ts"
import type { UpstreamSocket } from "../http1/upstreamSocket.ts"
import { afterReads } from "../system/timers.ts"
import { errorWith, UpstreamFailed } from "./upstreamFailed.ts"

/** Where the rest of a response's body goes. */
export interface BodySink {
  /** Returns false to pause the upstream until `resume`. */
  readonly write: (chunk: Buffer) => boolean
  readonly end: () => void
  readonly fail: () => void
}

/** The connection that an exchange is on. */
export interface SocketHolder {
  readonly wire: UpstreamSocket | undefined
  /** Tells it that no request is waiting for it to connect any more. */
  readonly stopConnecting: () => void
}

/** How much of a body is read ahead while the policies decide what to do with its response. */
const READ_AHEAD = 64 * 1024

const abandoned = new Error("The gateway abandoned the request")

/** How long an upstream has to read the last that a client sent through a tunnel that has closed. */
const FLUSH = 30_000

/** One request to one target, and its response as it arrives. */
export class UpstreamResponse implements Dispatcher.DispatchHandler {
  status = 0
  statusText = ""
  headers: IncomingHttpHeaders = {}
  spelling: Spelling | undefined = undefined
  /** The part of the body that came before anything asked for it. */
  chunks: Array<Buffer> = []
  /** `open` until the body has ended, or has broken off. */
  state: "open" | "complete" | "broken" = "open"
  /** Whether the client set the time that the upstream had: by its own deadline, or by keeping it waiting for the body. */
  callerSetTheTime = false
  /** Why the body broke off, unless it was the gateway that gave up on it. */
  failure: UpstreamFailed | undefined = undefined
  /** The connection, once the upstream has switched it to WebSocket. The exchange is open for as long as that is. */
  socket: Socket | undefined = undefined
  line: SocketHolder | undefined = undefined
  private wire: UpstreamSocket | undefined = undefined
  private readonly hasBody: boolean
  private started = false
  private onOver: (() => void) | undefined
  private buffered = 0
  private readAheadLimit = READ_AHEAD
  private onReadAhead: (() => void) | undefined
  private controller: Dispatcher.DispatchController | undefined
  private sink: BodySink | undefined
  private readonly upload: BodyReader | undefined
  private readonly settle: (failure: UpstreamFailed | undefined) => void

  /** `settle` is called once: when the response's headers are in, or with the reason that there will be none. */
  constructor(body: Buffer | BodyReader | undefined, settle: (failure: UpstreamFailed | undefined) => void) {
    this.hasBody = body !== undefined
    this.upload = Buffer.isBuffer(body) ? undefined : body
    this.settle = settle
  }

  /** Whether any of the request was written, so that the upstream may have seen it. */
  get sent(): boolean {
    return this.started && this.upload?.hasBegun() !== false
  }

  /** Whether it is still waiting for a connection. */
  get connecting(): boolean {
    return this.state === "open" && !this.started && this.line?.wire?.open !== true
  }

  /** Whether the upstream broke the body off, through no fault of the gateway's or the client's. */
  get upstreamAborted(): boolean {
    return this.failure?.counts === true
  }

  /** Whether the response says where its body ends. Otherwise an upstream that dies looks like one that has finished. */
  get framed(): boolean {
    const { status, headers } = this
    if (status === 204 || status === 304 || headers["content-length"] !== undefined) return true
    return /(^|,)\s*chunked\s*$/i.test(String(headers["transfer-encoding"]))
  }

  /** Whether it went out on a kept connection, and nothing came back. The upstream may just have closed that as idle. */
  get metStaleConnection(): boolean {
    return this.wire?.stale === true
  }

  /** Calls back when the upstream is no longer in use, which may be at once. */
  onClose(callback: () => void): void {
    if (this.state !== "open") return callback()
    const earlier = this.onOver
    this.onOver = () => {
      earlier?.()
      callback()
    }
  }

  /** Reads up to `limit` bytes of the body into `chunks`, and calls back when it has stopped or the body is over. */
  readAhead(limit: number, callback: () => void): void {
    if (this.state !== "open" || this.buffered > limit) return callback()
    this.readAheadLimit = limit
    this.onReadAhead = callback
    this.resume()
  }

  /** Sends `chunks`, and then the rest of the body, to a sink. */
  pipeTo(sink: BodySink): void {
    this.sink = sink
    let wantsMore = true
    for (const chunk of this.chunks.splice(0)) wantsMore = sink.write(chunk)
    if (this.state === "complete") sink.end()
    else if (this.state === "broken") sink.fail()
    else if (wantsMore) this.resume()
    else this.controller?.pause()
  }

  resume(): void {
    if (this.state === "open") this.controller?.resume()
  }

  /** Closes the connection, unless the response is already over. A request that has not been sent never will be. */
  abort(): void {
    if (this.state !== "open") return
    const { socket } = this
    this.end("broken")
    if (socket === undefined) this.controller?.abort(abandoned)
    else if (socket.writableEnded) socket.setTimeout(FLUSH, () => socket.destroy()).destroySoon()
    else reset(socket)
  }

  onRequestStart(controller: Dispatcher.DispatchController): void {
    this.controller = controller
    if (this.state !== "open") return controller.abort(abandoned)
    this.started = true
    this.wire = this.line?.wire
    this.wire?.begin(this.hasBody)
  }

  onRequestUpgrade(
    controller: Dispatcher.DispatchController,
    status: number,
    headers: IncomingHttpHeaders,
    duplex: Duplex
  ): void {
    // The connector makes nothing but sockets.
    const socket = (duplex as Socket).on("error", constVoid)
    if (this.state !== "open" || String(headers.upgrade).toLowerCase() !== "websocket") {
      socket.destroy()
      return this.onResponseError(undefined, errorWith("UPGRADE"))
    }
    socket.allowHalfOpen = true
    this.socket = socket.once("close", (failed) => this.state === "open" && this.end(failed ? "broken" : "complete"))
    this.takeHead(controller, status, headers)
    queueMicrotask(() => this.settle(undefined))
  }

  onResponseStart(
    controller: Dispatcher.DispatchController,
    status: number,
    headers: IncomingHttpHeaders,
    statusText = ""
  ): void {
    if (status === 101) return controller.abort(errorWith("UPGRADE"))
    if (status < 200) return
    // Transfer-Encoding is not passed on, so the client could not undo any coding but the chunks.
    const coding = headers["transfer-encoding"]
    if (coding !== undefined && coding !== "chunked" && !/^(chunked|identity)\s*$/i.test(String(coding)))
      return controller.abort(errorWith("TRANSFER_CODING"))
    this.takeHead(controller, status, headers)
    this.statusText = statusText
    if (this.upload?.isStarved() === true) this.callerSetTheTime = true
    // By then the parser has handed over whatever came with the headers. A small answer is thus whole before the
    // policies see it: it goes out in one write, and dropping it for a retry does not cost the connection.
    afterReads(() => this.settle(undefined))
  }

  onResponseData(controller: Dispatcher.DispatchController, chunk: Buffer): void {
    if (this.sink !== undefined) {
      if (!this.sink.write(chunk)) controller.pause()
      return
    }
    this.chunks.push(chunk)
    if ((this.buffered += chunk.length) <= this.readAheadLimit) return
    controller.pause()
    this.stopReadingAhead()
  }

  onResponseEnd(): void {
    if (this.state !== "open") return
    // A server that refuses an upload and closes without reading it cannot help resetting the connection.
    const refusedUpload = this.hasBody && this.status >= 400
    const cut = !this.framed && !refusedUpload && this.wire?.wasReset === true
    if (cut) this.failure = new UpstreamFailed(errorWith("ECONNRESET"), "responding")
    this.end(cut ? "broken" : "complete")
    if (cut) this.sink?.fail()
    else this.sink?.end()
  }

  onResponseError(_: unknown, error: Error): void {
    if (this.state !== "open") return
    const progress = this.status !== 0 ? "responding" : this.sent ? "sent" : "unsent"
    const failure = new UpstreamFailed(error, progress, this.upload?.isStarved() === true)
    if (this.status !== 0) this.failure = failure
    this.end("broken")
    if (this.status === 0) this.settle(failure)
    else this.sink?.fail()
  }

  private takeHead({ rawHeaders }: Dispatcher.DispatchController, status: number, headers: IncomingHttpHeaders): void {
    this.status = status
    this.headers = headers
    if (Array.isArray(rawHeaders)) this.spelling = spellingOf(rawHeaders)
  }

  private end(state: "complete" | "broken"): void {
    this.state = state
    this.upload?.close()
    if (!this.started) this.line?.stopConnecting()
    this.onOver?.()
    this.stopReadingAhead()
  }

  private stopReadingAhead(): void {
    // As for the headers, the caller goes on once the parser has returned.
    if (this.onReadAhead !== undefined) queueMicrotask(this.onReadAhead)
    this.onReadAhead = undefined
  }
}
