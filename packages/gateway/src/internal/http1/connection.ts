/** One client's HTTP/1 connection: its requests in flight, the limits on slow clients, and closing without loss. */
import type { ServerResponse } from "node:http"
import type { Socket } from "node:net"
import type { Limits } from "../config/listener.ts"
import { Peer } from "../http/clientAddress.ts"
import { closedByPeer, type CloseReason, closeReasons } from "../http/downstream.ts"
import { errorResponse, type ErrorResponse, renderError } from "../http/errorResponse.ts"
import { Http1Downstream, type IncomingRequest } from "./downstream.ts"
import { bytesSent, resetSocket } from "./sockets.ts"

/** How many requests a client may send ahead of their responses. The connection closes after the last of them. */
const MAX_PIPELINED = 128

/** How long a lingering connection is kept once the client has gone silent. */
const LINGER_SILENCE = 2000

/** How long an excess connection has to send its request and read the error response. */
const EXCESS_TIMEOUT = 5000

/** How long a connection must have been idle before a drain closes it. A busy client sends its next request sooner. */
const IDLE_GRACE = 500

const slowUpload = errorResponse(408, "UploadTimedOut", "The request's body stopped arriving.")

/** Measures for how long a value has stayed the same. */
class Unchanged {
  private value: unknown = undefined
  private since = 0

  /** Returns 0 for `undefined`, which stands for "not being timed". */
  millis(value: unknown, now: number): number {
    if (value === undefined || value !== this.value) this.since = now
    this.value = value
    return now - this.since
  }
}

/** A connection sets no timer: the listener calls `checkLimits` on all of them a few times a second. */
export class Http1Connection {
  readonly tcp: Socket
  /** The socket that carries HTTP. Under TLS it is `tcp` only until the handshake is over. */
  socket: Socket
  /** The error for the first request, if the client connected when `maxConnections` were open or descriptors were short. */
  readonly excess: ErrorResponse | undefined
  /** Counts, by its code, an error response of the listener's or a close in place of one. */
  readonly countRejection: (code: string) => void
  private readonly openedAt: number
  private knownPeer: Peer | undefined = undefined
  private established = false
  /** Oldest first. There is more than one only if the client pipelines. */
  private readonly inFlight: Array<Http1Downstream> = []
  private latest: ServerResponse<IncomingRequest> | undefined = undefined
  /** The socket's byte counts when the previous request closed. */
  private countedIn = 0
  private countedOut = 0
  private notedReason: CloseReason | undefined = undefined
  private ignoredRequests = 0
  private inputRejected = false
  private lingering = false
  private readonly upload = new Unchanged()
  private readonly download = new Unchanged()
  private readonly leftoverUpload = new Unchanged()
  private readonly idleness = new Unchanged()

  constructor(tcp: Socket, excess: ErrorResponse | undefined, now: number, countRejection: (code: string) => void) {
    this.tcp = this.socket = tcp
    this.excess = excess
    this.openedAt = now
    this.countRejection = countRejection
  }

  get peer(): Peer {
    const { socket } = this
    return (this.knownPeer ??= new Peer(
      socket.remoteAddress,
      socket.remotePort,
      socket === this.tcp ? "http" : "https"
    ))
  }

  /** Whether closing loses nothing. A response that has ended may still be unsent. */
  get idle(): boolean {
    const { socket, latest } = this
    if (latest === undefined) return socket.bytesRead === 0
    return latest.writableFinished && socket.writableLength === 0 && latest.req.complete
  }

  /** Whether a response still has the socket, or is waiting for it. */
  get responding(): boolean {
    return this.latest !== undefined && (this.latest.socket !== null || !this.latest.writableFinished)
  }

  get isTunnel(): boolean {
    return this.latest?.statusCode === 101
  }

  /** Why the connection closed. If nothing was noted and the client did not leave, a handler's response failed. */
  get closeReason(): CloseReason {
    return this.notedReason ?? closedByPeer(this.socket, "client") ?? closeReasons.internal
  }

  noteCloseReason(reason: CloseReason): void {
    this.notedReason ??= reason
  }

  /** Takes the socket that HTTP is about to be served on. */
  establish(socket: Socket): void {
    this.socket = socket
    this.established = true
    // Node calls this after a connection's last response.
    const destroySoon = socket.destroySoon.bind(socket)
    socket.destroySoon = () =>
      this.ignoredRequests > 0 || this.latest?.req.complete === false ? this.linger() : destroySoon()
    // Node emits no `close` on a pipelined response that is still waiting for its turn.
    socket.once("close", () => [...this.inFlight].forEach((downstream) => this.closeRequest(downstream)))
  }

  /** Ignores a request that comes after the connection's last, which could be acted on but would get no response. */
  beginRequest(response: ServerResponse<IncomingRequest>, maxBodyBytes: number): Http1Downstream | undefined {
    if (this.socket.writableEnded || this.socket.destroyed || this.latest?.shouldKeepAlive === false) {
      response.req.resume()
      if (++this.ignoredRequests > MAX_PIPELINED) this.reset(closeReasons.badPipelining)
      return undefined
    }
    const downstream = new Http1Downstream(this, response, maxBodyBytes)
    if (this.inFlight.push(downstream) >= MAX_PIPELINED) response.shouldKeepAlive = false
    if (response.socket === null) response.once("socket", () => response.destroyed && this.closeAtBrokenResponse())
    this.latest = response.on("close", () => this.closeRequest(downstream))
    return downstream
  }

  /** Tells the client that the pending response is the last, unless its headers have been sent. */
  endKeepAlive(): void {
    if (this.latest?.headersSent === false) this.latest.shouldKeepAlive = false
  }

  /** Rejects input that is malformed or too slow, once the requests before it have their responses, and closes. */
  rejectInput(error: ErrorResponse): void {
    if (this.inputRejected) return
    this.inputRejected = true
    const { latest, socket } = this
    const inBody = latest?.req.complete === false
    if (inBody) latest.req.downstream?.reject(error)
    const close = (): void => {
      if (!socket.writable) return
      if (!inBody && socket.bytesRead > 0) {
        this.countRejection(error.code)
        const { headers, body } = renderError(error)
        const lines = Object.entries({ ...headers, date: new Date().toUTCString(), connection: "close" })
        const head = lines.map(([name, value]) => `${name}: ${value}\r\n`).join("")
        socket.write(`HTTP/1.1 ${error.status} ${error.title}\r\n${head}\r\n${body}`)
      }
      this.linger()
    }
    if (this.responding) latest?.once("finish", close)
    else close()
  }

  /** Applies the limits on slow clients. Node itself applies `headersTimeout` and `keepAliveTimeout` to HTTP. */
  checkLimits(now: number, limits: Limits): void {
    const { socket, tcp, latest } = this
    const age = now - this.openedAt
    // Measured all along, so that a drain need not wait for a connection that has long been idle.
    this.idleMillis(now)
    if (this.excess !== undefined && age >= EXCESS_TIMEOUT) return this.close()
    if (!this.established) return age >= limits.headersTimeout ? this.close() : undefined

    const unsent = socket.writableLength > 0
    if (this.download.millis(unsent ? bytesSent(socket) : undefined, now) >= limits.downloadIdleTimeout) {
      this.countRejection("DownloadTimedOut")
      return this.reset(closeReasons.clientNotReading)
    }

    const uploading = latest?.req.complete === false
    const responded = !unsent && (this.lingering || (uploading && latest.writableFinished))
    const leftover = this.leftoverUpload.millis(responded ? (latest ?? this) : undefined, now)
    if (leftover >= limits.lingerTimeout) return this.close()

    // While the socket is paused, it is the gateway or the upstream that holds the upload back.
    const awaited = this.lingering ? !unsent : uploading && !latest.req.awaitsContinue && !socket.isPaused()
    const silence = this.upload.millis(awaited ? tcp.bytesRead + bytesSent(socket) : undefined, now)
    if (this.lingering && silence >= LINGER_SILENCE) this.close()
    else if (silence >= limits.uploadIdleTimeout) this.rejectInput(slowUpload)
  }

  /** Closes an idle connection, unless it was used so recently that a request may be in flight. */
  closeIfIdle(now: number): void {
    if (this.idleMillis(now) >= IDLE_GRACE) this.close()
  }

  /** Closes the connection at the end of a drain, so that the client cannot take what it has for a whole response. */
  abort(): void {
    if (this.idle) this.close()
    else this.reset(closeReasons.shutdown)
  }

  reset(reason: CloseReason): void {
    this.noteCloseReason(reason)
    resetSocket(this.socket)
  }

  private close(): void {
    this.socket.destroy()
  }

  /**
   * Closes at the turn of a pipelined response that was destroyed while it waited, where Node 24 would stay open for
   * ever. The previous response has just been sent, and its request closes first so that it does not count as aborted.
   */
  private closeAtBrokenResponse(): void {
    const [previous] = this.inFlight
    if (previous !== undefined) this.closeRequest(previous)
    this.close()
  }

  /** HTTP/1 carries one request at a time, so the bytes since the previous request closed count as this one's. */
  private closeRequest(downstream: Http1Downstream): void {
    const index = this.inFlight.indexOf(downstream)
    if (index < 0) return
    this.inFlight.splice(index, 1)
    const { countedIn, countedOut } = this
    const { bytesRead, bytesWritten = countedOut } = this.socket
    this.countedIn = bytesRead
    this.countedOut = bytesWritten
    downstream.close(Math.max(0, bytesRead - countedIn), Math.max(0, bytesWritten - countedOut))
  }

  private idleMillis(now: number): number {
    return this.idleness.millis(this.idle ? this.tcp.bytesRead : undefined, now)
  }

  /** Closing with bytes unread would reset the connection, and the client might lose its response (RFC 9112, 9.6). */
  private linger(): void {
    this.lingering = true
    this.socket.end().resume()
  }
}
