/** Reads of sockets' private fields, and patches of the sockets that undici uses. Tests on real sockets cover each. */
import type { Socket } from "node:net"

interface Internals {
  readonly _parent?: Socket | null
  readonly _handle?: { readonly fd: number; readonly bytesWritten: number; readonly writeQueueSize: number } | null
}

/** The TCP socket under a TLS one, or else the socket itself. */
export const tcpOf = (socket: Socket): Socket => (socket as Internals)._parent ?? socket

/** The number of a socket's file descriptor. It is negative on Windows, and before the socket has one. */
export const descriptorOf = (socket: Socket): number => (socket as Internals)._handle?.fd ?? -1

/** How many bytes the system has taken. Unlike `bytesWritten`, it moves while one large write is being read. */
export const bytesSent = (socket: Socket): number => {
  const { _handle: handle } = tcpOf(socket) as Internals
  return handle ? handle.bytesWritten - handle.writeQueueSize : 0
}

/** Closes a connection so that the other side gets an error. One that has already sent everything is only closed. */
export const resetSocket = (socket: Socket): void => {
  if (socket.destroyed) return
  const tcp = tcpOf(socket)
  // The system cannot reset a connection that is being shut down, and Node would then leave it open.
  const shutDown = socket.writableEnded && socket.writableLength === 0
  // Node cannot reset a TLS connection that it opened itself. This is the flag that `resetAndDestroy` sets: closing
  // `tcp` first would make Node 22 close a TLS socket synchronously, and crash if its parser were still running.
  if (!shutDown && !("encrypted" in tcp)) Object.assign(tcp, { resetAndClosing: true })
  socket.destroy()
}

const [LF, CR, ZERO, ONE, TWO] = [0x0a, 0x0d, 0x30, 0x31, 0x32]

/** Where the status starts in `HTTP/1.1 200 OK`. */
const STATUS = 9

/**
 * undici drops a connection on `100 Continue`, which a client must accept even unasked (RFC 9110, 15.2). It skips
 * any other interim response, so this follows the bytes up to the final status, and turns each 100 into 102.
 */
export class Continue100Filter {
  /** The position in the response head that is being read, or -1 once that head is known to be the final one. */
  private offset = 0
  private tens = 0
  private lineIsEmpty = false

  rewrite(chunk: Uint8Array): void {
    for (let index = 0; index < chunk.length && this.offset >= 0; index++) {
      const byte = chunk[index] ?? 0
      if (this.offset === 0 && (byte === CR || byte === LF)) continue
      const position = this.offset++
      if (position === STATUS && byte !== ONE) this.offset = -1
      else if (position === STATUS + 1) this.tens = byte
      else if (position === STATUS + 2 && this.tens === ZERO && byte === ZERO) chunk[index] = TWO
      else if (position === STATUS + 2 && this.tens === ZERO && byte === ONE) this.offset = -1
      else if (byte === LF && this.lineIsEmpty) this.offset = 0
      if (byte !== CR) this.lineIsEmpty = byte === LF
    }
  }
}

/** One socket to an upstream, patched for what undici does not report or does not tolerate. */
export class UpstreamSocket {
  private readonly socket: Socket
  private requests = 0
  private received = false
  private filter: Continue100Filter | undefined = undefined
  private hasBody = false
  private guardsWrites = false
  private writeFailed = false

  constructor(socket: Socket) {
    this.socket = socket
    const read = socket.read.bind(socket)
    socket.read = (size) => {
      const chunk: Buffer | null = read(size)
      if (chunk === null) return null
      this.received = true
      this.filter?.rewrite(chunk)
      return chunk
    }
  }

  get open(): boolean {
    return !this.socket.destroyed
  }

  /** Whether the socket had served a request before, and has received no byte of a response to this one. */
  get stale(): boolean {
    return this.requests > 1 && !this.received
  }

  /** Whether the upstream reset the connection, which undici takes for a clean close. */
  get wasReset(): boolean {
    const { socket } = this
    // Node reports a reset that comes together with data as a plain end. Only after a reset is there no peer to name.
    return this.writeFailed || socket.errored !== null || (socket.readableEnded && socket.remoteAddress === undefined)
  }

  /** Call this just before each request is written. */
  beginRequest(hasBody: boolean): void {
    this.requests++
    this.hasBody = hasBody
    this.received = false
    this.filter = new Continue100Filter()
    if (hasBody && !this.guardsWrites) this.guardWrites()
  }

  /**
   * An upstream that rejects an upload often closes without reading it. The next write then fails, and Node would
   * destroy the socket with the response unread. So that write is left pending, and the read side ends the request.
   */
  private guardWrites(): void {
    const { socket } = this
    this.guardsWrites = true
    const guard = (done: (error?: Error | null) => void) => (error?: NodeJS.ErrnoException | null) => {
      const wasReset = error?.code === "EPIPE" || error?.code === "ECONNRESET"
      if (wasReset && this.hasBody && !socket.destroyed) this.writeFailed = true
      else done(error)
    }
    const write = socket._write.bind(socket)
    const writeMany = socket._writev?.bind(socket)
    socket._write = (chunk, encoding, done) => write(chunk, encoding, guard(done))
    if (writeMany !== undefined) socket._writev = (chunks, done) => writeMany(chunks, guard(done))
  }
}
