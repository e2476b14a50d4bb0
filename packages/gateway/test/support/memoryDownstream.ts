import { PassThrough } from "node:stream"
import { Peer } from "../../src/internal/http/clientAddress.ts"
import { closeReasons, Downstream } from "../../src/internal/http/downstream.ts"
import { recordOf } from "../../src/internal/http/headers.ts"

/**
 * A second adapter, with no socket and none of Node's HTTP classes. Like an HTTP/2 stream, it can have a body with
 * neither `Content-Length` nor `Transfer-Encoding`. It does nothing itself about the body limit. The test is the client:
 * it writes to `body`, and `response` resolves when the request closes.
 */
export class MemoryDownstream extends Downstream {
  httpVersion = "2.0"
  peer = new Peer("203.0.113.9", 4000, "https")
  body = new PassThrough()
  headersSent = false
  ended = false
  disconnected = false
  needsDrain = false
  /** While this is true, `write` reports that the client is behind. */
  slow = false
  chunks = []
  #head = []
  #status
  #closing = Promise.withResolvers()
  response = this.#closing.promise

  constructor(method, requestTarget, { headers = {}, bodyLength = 0, maxBodyBytes = Infinity } = {}) {
    super(maxBodyBytes)
    const all = { host: "shop.test", ...headers }
    Object.assign(this, { method, requestTarget, bodyLength, headers: all, rawHeaders: Object.entries(all).flat() })
  }

  setHeader(name, value) {
    this.#head.push(name, value)
  }

  writeHead(status, _, headers) {
    this.headersSent = true
    this.#status = status
    this.#head.push(...headers)
  }

  flushHead() {}

  write(chunk) {
    this.chunks.push(Buffer.from(chunk))
    return !(this.needsDrain = this.slow)
  }

  onDrain(listener) {
    this.catchUp = () => {
      this.slow = this.needsDrain = false
      listener?.()
    }
    return () => (listener = undefined)
  }

  end(lastChunk = "", trailers) {
    this.ended = true
    this.write(lastChunk)
    this.#close(undefined, trailers)
  }

  reset(reason) {
    this.#close(reason)
  }

  /** The client cancels the request. */
  cancel() {
    this.#close(closeReasons.clientClosed)
  }

  stopReceiving(error) {
    this.body.on("error", () => {}).destroy(new Error(error.detail))
  }

  #close(closeReason, trailers) {
    if (this.disconnected) return
    this.disconnected = true
    const body = Buffer.concat(this.chunks)
    const status = this.#status
    queueMicrotask(() => {
      this.closed({ status, closeReason, bytesIn: 0, bytesOut: body.length })
      this.#closing.resolve({ status, headers: recordOf(this.#head), text: body.toString(), trailers, closeReason })
    })
  }
}
