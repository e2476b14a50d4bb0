import { constVoid } from "effect/Function"
import { IncomingMessage, type ServerResponse } from "node:http"
import { bodyTooLarge, type ErrorResponse, sendError } from "./errorResponse.ts"
import { countStreamedBytes } from "./gcPacing.ts"
import { declaredLength } from "./replayableBody.ts"

const OFFERS_WEBSOCKET = /(?:^|,)\s*websocket\s*(?:,|$)/i

/**
 * A request as the listener makes it. Its body is counted as it is parsed and asked for when it is first read, so the
 * limit and `Expect: 100-continue` hold for whatever reads it: a pool, a handler or a durable route.
 */
export class IncomingRequest extends IncomingMessage {
  /** The bytes of the body that have arrived. */
  bodyBytes = 0
  maxBodyBytes = Infinity
  /** Whether the client holds its body back until it gets `100 Continue`. */
  awaitsContinue = false
  /** Whether the client asked for any other protocol. */
  offersUpgrade = false
  response: ServerResponse | undefined = undefined
  /** Why the listener has answered it, if it has. */
  refusal: ErrorResponse | undefined = undefined
  onRefused: (() => void) | undefined = undefined
  /** The listener's count of refusals. */
  tally: (refusal: ErrorResponse) => void = constVoid

  /**
   * Node stops reading HTTP on the connection when this is true. Only a WebSocket handshake may do that: in a tunnel
   * for h2c or TLS, a client could send the upstream requests that no route has seen.
   */
  get upgrade(): boolean {
    if (!this.offersUpgrade) return false
    if (this.method !== "GET") return this.method === "CONNECT"
    return this.httpVersion === "1.1" && OFFERS_WEBSOCKET.test(this.headers.upgrade ?? "") && declaredLength(this) === 0
  }

  set upgrade(offered: boolean) {
    this.offersUpgrade = offered
  }

  /** Answers it in place of its route, and closes the connection. Whatever reads the body gets an error. */
  reject(refusal: ErrorResponse): void {
    const { response } = this
    if (this.refusal !== undefined || response === undefined) return
    this.refusal = refusal
    response.shouldKeepAlive = false
    if (!response.writableEnded) {
      this.tally(refusal)
      sendError(response, refusal)
    } else if (response.writableFinished) this.socket.destroySoon()
    else response.once("finish", () => this.socket.destroySoon())
    this.onRefused?.()
    this.on("error", constVoid).destroy(new Error(refusal.detail))
    this.socket.resume()
  }

  override push(chunk: Buffer | null): boolean {
    if (chunk !== null) {
      countStreamedBytes(chunk)
      if ((this.bodyBytes += chunk.length) > this.maxBodyBytes) this.reject(bodyTooLarge(this.maxBodyBytes))
    }
    return this.refusal !== undefined || super.push(chunk)
  }

  override _read(size: number): void {
    if (this.awaitsContinue) {
      this.awaitsContinue = false
      if (this.response?.headersSent === false) this.response.writeContinue()
    }
    super._read(size)
  }

  override _destroy(error: Error | null, callback: (error?: Error | null) => void): void {
    // Node would close the connection, with the refusal still unsent.
    if (this.refusal === undefined) super._destroy(error, callback)
    else callback(error)
  }
}

/**
 * Holds a request's body to its route's limit, or else to the listener's. A declared length that is over it is refused
 * here, and false is returned. A chunked body is refused when it passes the limit.
 */
export const admitBody = (request: IncomingMessage, maxBodyBytes: number | undefined): boolean => {
  if (!(request instanceof IncomingRequest)) return true
  // A greater length could not be passed on exactly.
  const limit = (request.maxBodyBytes = Math.min(maxBodyBytes ?? request.maxBodyBytes, Number.MAX_SAFE_INTEGER))
  const length = declaredLength(request)
  if ((length === Infinity ? request.bodyBytes : length) > limit) request.reject(bodyTooLarge(limit))
  return request.refusal === undefined
}

/** Calls back if the listener answers a request in the middle of its upload, so that the work on it can stop. */
export const whenRefused = (request: IncomingMessage, callback: () => void): void => {
  if (!(request instanceof IncomingRequest)) return
  if (request.refusal === undefined) request.onRefused = callback
  else callback()
}

/** The protocol that a request's connection is ready to switch to, if there is one. */
export const upgradeOf = (request: IncomingMessage): "websocket" | undefined =>
  request instanceof IncomingRequest && request.upgrade ? "websocket" : undefined
