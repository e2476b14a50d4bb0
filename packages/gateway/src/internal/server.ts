import { createServer, type IncomingMessage, type RequestListener, type Server, type ServerResponse } from "node:http"
import type { Socket } from "node:net"
import { declaredLength } from "./proxy/requestBody.ts"
import { reset } from "./proxy/respond.ts"

/** Longer than the 60 seconds of the usual load balancers, so that they close an idle connection first. */
const KEEP_ALIVE = 65_000

/** How long a client may take over a request's headers. */
const HEADERS = 60_000

/** How long a client may go on sending a body that has already been answered. */
const DISCARD = 30_000

export interface Drainable {
  readonly server: Server
  /** Stops accepting, and gives requests in progress up to `millis` before it resets their connections. */
  readonly drain: (millis: number, done: () => void) => void
}

/** Whether closing a connection loses nothing, given its latest response. One that has ended may still be unsent. */
const isIdle = (socket: Socket, latest: ServerResponse | undefined): boolean =>
  latest === undefined
    ? socket.bytesRead === 0
    : latest.writableFinished && socket.writableLength === 0 && latest.req.complete

const limitDiscarding = (request: IncomingMessage, millis: number): void => {
  const { socket } = request
  if (request.complete || socket.destroyed) return
  const timer = setTimeout(() => request.complete || socket.destroy(), millis)
  const stop = (): void => {
    clearTimeout(timer)
    socket.off("close", stop)
  }
  request.once("end", stop)
  socket.once("close", stop)
}

/** An HTTP server that leaves the time of an upload to its route. Its timers are real, as its sockets are. */
export const makeServer = (listener: RequestListener, discardMillis: number = DISCARD): Drainable => {
  const connections = new Map<Socket, ServerResponse | undefined>()
  const limits = { keepAliveTimeout: KEEP_ALIVE, headersTimeout: HEADERS, requestTimeout: 0 }
  const server = createServer(limits, (request, response) => {
    if (!request.socket.destroyed) connections.set(request.socket, response)
    if (!server.listening) response.shouldKeepAlive = false
    if (declaredLength(request) > 0) response.once("finish", () => limitDiscarding(request, discardMillis))
    listener(request, response)
  })
  server.on("connection", (socket) => {
    connections.set(socket, undefined)
    socket.once("close", () => connections.delete(socket))
  })
  // `close` calls this, and Node's own takes a response that has ended for one that has been sent.
  server.closeIdleConnections = () => {}

  const closeIdle = (): void => {
    for (const [socket, latest] of connections) if (isIdle(socket, latest)) socket.destroy()
  }
  const closeAll = (): void => {
    closeIdle()
    for (const socket of connections.keys()) reset(socket)
  }
  return {
    server,
    drain(millis, done) {
      const sweep = setInterval(closeIdle, 20)
      const limit = setTimeout(closeAll, Math.min(millis, 2 ** 31 - 1))
      server.close(() => {
        clearInterval(sweep)
        clearTimeout(limit)
        done()
      })
    }
  }
}
