import type { IncomingHttpHeaders } from "node:http"
import type { Dispatcher } from "undici"
import type { BodyReader } from "./requestBody.ts"
import { UpstreamFailed } from "./upstreamFailed.ts"

/** Where the rest of a response's body goes. */
export interface BodySink {
  /** Returns false to pause the upstream until `resume`. */
  readonly write: (chunk: Buffer) => boolean
  readonly end: () => void
  readonly fail: () => void
}

/** The connection that an exchange is on. */
export interface Line {
  readonly wasReset: () => boolean
}

/** How much of a body is read ahead while the policies decide what to do with its response. */
const READ_AHEAD = 64 * 1024

const abandoned = new Error("The gateway abandoned the request")

/** One request to one target, and its response as it arrives. */
export class Exchange implements Dispatcher.DispatchHandler {
  status = 0
  statusText = ""
  headers: IncomingHttpHeaders = {}
  /** The part of the body that came before anything asked for it. */
  chunks: Array<Buffer> = []
  /** `open` until the body has ended, or has broken off. */
  state: "open" | "complete" | "broken" = "open"
  /** Whether a connection took the request, so that the upstream may have seen some of it. */
  sent = false
  /** Whether the client set the time that the upstream had: by its own deadline, or by keeping it waiting for the body. */
  callerSetTheTime = false
  line: Line | undefined = undefined
  private onOver: (() => void) | undefined
  private buffered = 0
  private readAheadLimit = READ_AHEAD
  private onReadAhead: (() => void) | undefined
  private controller: Dispatcher.DispatchController | undefined
  private sink: BodySink | undefined
  private readonly upload: BodyReader | undefined
  private readonly settle: (failure: UpstreamFailed | undefined) => void

  /** `settle` is called once: when the response's headers are in, or with the reason that there will be none. */
  constructor(upload: BodyReader | undefined, settle: (failure: UpstreamFailed | undefined) => void) {
    this.upload = upload
    this.settle = settle
  }

  /** Whether the response says where its body ends. Otherwise an upstream that dies looks like one that has finished. */
  get framed(): boolean {
    const { status, headers } = this
    if (status === 204 || status === 304 || headers["content-length"] !== undefined) return true
    return /(^|,)\s*chunked\s*$/i.test(String(headers["transfer-encoding"]))
  }

  /** Calls back when the upstream is no longer in use, which may be at once. */
  whenOver(callback: () => void): void {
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
    this.end("broken")
    this.controller?.abort(abandoned)
  }

  onRequestStart(controller: Dispatcher.DispatchController): void {
    this.controller = controller
    if (this.state === "open") this.sent = true
    else controller.abort(abandoned)
  }

  onResponseStart(_: unknown, status: number, headers: IncomingHttpHeaders, statusText = ""): void {
    if (status < 200) return
    this.status = status
    this.statusText = statusText
    this.headers = headers
    if (this.upload?.isStarved() === true) this.callerSetTheTime = true
    // By then the parser has handed over whatever came with the headers. A small answer is thus whole before the
    // policies see it: it goes out in one write, and dropping it for a retry does not cost the connection.
    queueMicrotask(() => this.settle(undefined))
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
    const cut = !this.framed && this.line?.wasReset() === true
    this.end(cut ? "broken" : "complete")
    if (cut) this.sink?.fail()
    else this.sink?.end()
  }

  onResponseError(_: unknown, error: Error): void {
    if (this.state !== "open") return
    const awaitedClient = this.upload?.isStarved() === true
    this.end("broken")
    if (this.status === 0) this.settle(new UpstreamFailed(error, awaitedClient))
    else this.sink?.fail()
  }

  private end(state: "complete" | "broken"): void {
    this.state = state
    this.upload?.close()
    this.onOver?.()
    this.stopReadingAhead()
  }

  private stopReadingAhead(): void {
    // As for the headers, the caller goes on once the parser has returned.
    if (this.onReadAhead !== undefined) queueMicrotask(this.onReadAhead)
    this.onReadAhead = undefined
  }
}
