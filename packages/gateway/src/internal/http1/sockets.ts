/** What the gateway needs to know of a socket, and Node has only private fields for. The listener's tests cover each. */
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
  // The system refuses to reset a connection that is being shut down, and Node would then leave it open.
  const shutDown = socket.writableEnded && socket.writableLength === 0
  // Node cannot reset a TLS connection that it opened itself.
  if (!shutDown && !("encrypted" in tcp)) tcp.resetAndDestroy()
  socket.destroy()
}
