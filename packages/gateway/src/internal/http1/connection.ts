import type { ServerResponse } from "node:http"
import type { Socket } from "node:net"
import type { Limits } from "../config/listener.ts"
import { type ConnectionEnd, endings, noteEnding } from "../http/closeReason.ts"
import { type ErrorResponse, protocolErrors, render } from "../http/errorResponse.ts"
import type { IncomingRequest } from "../http/incomingRequest.ts"
import { bytesSent, reset } from "./sockets.ts"

export type Response = ServerResponse<IncomingRequest>

/** Counts a refusal, or the closing of a connection on which none could be sent. */
export type Tally = (refusal: Pick<ErrorResponse, "code">) => void

/** How many requests a client may send ahead of their answers. The connection closes after the last of them. */
const PIPELINE = 128

/** How long a connection that is closing is kept once the client has gone quiet. */
const QUIET = 2000

/** How long a connection over the limit has to send its request and read the refusal. */
const EXCESS_TIME = 5000

/** How long a connection must have been idle before a drain closes it. A busy client sends its next request sooner. */
const IDLE_GRACE = 500

/** Tells for how long a reading has stayed the same. */
class Stall {
  private reading: unknown = undefined
  private since = 0

  /** `undefined` is a reading that is never stalled. */
  measure(reading: unknown, now: number): number {
    if (reading === undefined || reading !== this.reading) this.since = now
    this.reading = reading
    return now - this.since
  }
}

/** One client's connection. It sets no timer: the listener calls `check` on all of them a few times a second. */
export class Connection {
  readonly tcp: Socket
  /** What HTTP is spoken on. Under TLS there is none until the handshake is over. */
  socket: Socket | undefined = undefined
  /** Its refusal, if it came when `maxConnections` were open or descriptors were short, and is only to be refused. */
  readonly excess: ErrorResponse | undefined
  private readonly openedAt: number
  private readonly tally: Tally
  private latest: Response | undefined = undefined
  private queued: Array<Response> = []
  private ignored = 0
  private unreadable = false
  private lingering = false
  private readonly upload = new Stall()
  private readonly download = new Stall()
  private readonly leftover = new Stall()
  private readonly idleness = new Stall()

  constructor(tcp: Socket, excess: ErrorResponse | undefined, now: number, tally: Tally) {
    this.tcp = tcp
    this.excess = excess
    this.openedAt = now
    this.tally = tally
  }

  /** Whether closing it loses nothing. A response that has ended may still be unsent. */
  get idle(): boolean {
    const { socket, latest } = this
    if (socket === undefined) return this.tcp.bytesRead === 0
    if (latest === undefined) return socket.bytesRead === 0
    return latest.writableFinished && socket.writableLength === 0 && latest.req.complete
  }

  /** Whether an answer still has the use of the socket, or is waiting for it. */
  get answering(): boolean {
    return this.latest !== undefined && (this.latest.socket !== null || !this.latest.writableFinished)
  }

  get tunnelled(): boolean {
    return this.latest?.statusCode === 101
  }

  establish(socket: Socket): void {
    this.socket = socket
    // Node calls this after a connection's last answer.
    const destroySoon = socket.destroySoon.bind(socket)
    socket.destroySoon = () => (this.ignored > 0 || this.latest?.req.complete === false ? this.linger() : destroySoon())
  }

  /** Takes on a request, unless it comes after the connection's last, when it could be acted on and never answered. */
  begin(response: Response): boolean {
    const socket = response.req.socket
    if (socket.writableEnded || socket.destroyed || this.latest?.shouldKeepAlive === false) {
      response.req.resume()
      if (++this.ignored > PIPELINE) this.reset(endings.badPipelining)
      return false
    }
    if (response.socket === null) {
      this.queued = [...this.queued.filter((earlier) => !earlier.writableFinished), response]
      if (this.queued.length + 1 >= PIPELINE) response.shouldKeepAlive = false
    }
    this.latest = response
    return true
  }

  /** Tells the client that the answer in progress is the last, if it is not too late to. */
  closeAfterAnswer(): void {
    if (this.latest?.headersSent === false) this.latest.shouldKeepAlive = false
  }

  /** Closes it if it is idle, unless it was in use so recently that a request may be on its way, and would be reset. */
  closeIfUnused(now: number): void {
    if (this.idleFor(now) >= IDLE_GRACE) this.close()
  }

  /** Refuses what could not be parsed, once the requests before it have been answered, and closes. */
  refuseUnreadable(refusal: ErrorResponse): void {
    if (this.unreadable) return
    this.unreadable = true
    const { latest } = this
    const socket = this.socket ?? this.tcp
    const inBody = latest?.req.complete === false
    if (inBody) latest.req.reject(refusal)
    const close = (): void => {
      if (!socket.writable) return
      if (!inBody && socket.bytesRead > 0) {
        this.tally(refusal)
        const { headers, body } = render(refusal)
        const lines = Object.entries({ ...headers, date: new Date().toUTCString(), connection: "close" })
        const head = lines.map(([name, value]) => `${name}: ${value}\r\n`).join("")
        socket.write(`HTTP/1.1 ${refusal.status} ${refusal.title}\r\n${head}\r\n${body}`)
      }
      this.linger()
    }
    if (this.answering) latest?.once("finish", close)
    else close()
  }

  /** Applies the limits on slow clients. Node applies those on headers, and on the time between requests. */
  check(now: number, limits: Limits): void {
    const { socket, tcp, latest } = this
    const age = now - this.openedAt
    // The reading is kept up, so that a drain need not wait for a connection that has long been idle.
    this.idleFor(now)
    if (this.excess !== undefined && age >= EXCESS_TIME) return this.close()
    if (socket === undefined) return age >= limits.headersTimeout ? this.close() : undefined

    const unsent = socket.writableLength > 0
    if (this.download.measure(unsent ? bytesSent(socket) : undefined, now) >= limits.downloadIdleTimeout) {
      this.tally({ code: "DownloadTimedOut" })
      return this.reset(endings.clientNotReading)
    }

    const uploading = latest?.req.complete === false
    const answered = !unsent && (this.lingering || (uploading && latest.writableFinished))
    if (this.leftover.measure(answered ? (latest ?? this) : undefined, now) >= limits.lingerTimeout) return this.close()

    // While the socket is paused, it is the gateway or the upstream that holds the upload back.
    const awaited = this.lingering ? !unsent : uploading && !latest.req.awaitsContinue && !socket.isPaused()
    const quiet = this.upload.measure(awaited ? tcp.bytesRead + bytesSent(socket) : undefined, now)
    if (this.lingering && quiet >= QUIET) this.close()
    else if (quiet >= limits.uploadIdleTimeout) this.refuseUnreadable(protocolErrors.slowUpload)
  }

  close(): void {
    ;(this.socket ?? this.tcp).destroy()
  }

  /** Closes it so that the client cannot take what it has for a whole answer. */
  abort(): void {
    if (this.idle) this.close()
    else this.reset(endings.shutdown)
  }

  reset(ending: ConnectionEnd): void {
    const socket = this.socket ?? this.tcp
    noteEnding(socket, ending)
    reset(socket)
  }

  private idleFor(now: number): number {
    return this.idleness.measure(this.idle ? this.tcp.bytesRead : undefined, now)
  }

  /** Closing with bytes unread would reset the connection, and the client might lose its answer (RFC 9112, 9.6). */
  private linger(): void {
    this.lingering = true
    ;(this.socket ?? this.tcp).end().resume()
  }
}
