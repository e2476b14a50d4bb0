import { constVoid } from "effect/Function"
import { createServer as createHttpServer, type RequestListener, ServerResponse } from "node:http"
import { createServer as createTcpServer, type Server, type Socket } from "node:net"
import { createServer as createTlsServer } from "node:tls"
import type { Limits } from "../config/listener.ts"
import type { Identity } from "../config/tlsFiles.ts"
import { endings } from "../http/closeReason.ts"
import { type ErrorResponse, errorResponses as gatewayRefusals, protocolErrors } from "../http/errorResponse.ts"
import { IncomingRequest } from "../http/incomingRequest.ts"
import { Connection, type Response, type Tally } from "../http1/connection.ts"
import { refusalOf, validateRequest } from "../http1/server.ts"
import { tcpOf } from "../http1/sockets.ts"
import { reserveOf } from "../system/exhaustion.ts"
import { afterReads } from "../system/timers.ts"
import { whenAllAccepted } from "./lastAccepts.ts"

/** How often the limits on slow clients are checked, and so how late they may act. */
const CHECK_INTERVAL = 250

/** How many connections over `maxConnections` may be waiting for their refusal. Any more are closed unanswered. */
const MAX_EXCESS = 1024

const TLS_HANDSHAKE = 0x16

const outOfDescriptors: ErrorResponse = { ...gatewayRefusals.outOfResources, causeDetail: "EMFILE" }

export interface ListenerStats {
  /** Clients' connections that are open, and how many of them are WebSockets. */
  readonly connections: number
  readonly tunnels: number
  readonly accepted: number
  /** The listener's own refusals, by their `code`. */
  readonly refused: Readonly<Record<string, number>>
}

export interface Hooks {
  readonly serve: RequestListener
  /** Sees a request that the listener is about to refuse, which `serve` never will. */
  readonly observe: RequestListener
  readonly onDefect: (defect: unknown) => void
  /** Told of each connection that is turned away to keep descriptors in reserve. Without it, none is. */
  readonly onShortage: (() => void) | undefined
}

export interface Drainable {
  readonly server: Server
  /** Sets the certificate and the limits. Open connections keep their certificate and `maxHeaderBytes`. */
  readonly configure: (identity: Identity | undefined, limits: Limits) => void
  readonly stats: () => ListenerStats
  /** Makes each response that has not begun the last of its connection, from here on. */
  readonly endKeepAlive: () => void
  /** Stops accepting, and gives requests in progress up to `millis` before it resets their connections. */
  readonly drain: (millis: number, done: () => void) => void
}

/** The response to a request for which Node has given up the socket, which acts as any other does. */
const responseOn = (socket: Socket, request: IncomingRequest): Response => {
  const response = new ServerResponse(request)
  response.shouldKeepAlive = false
  response.assignSocket(socket)
  response.once("finish", () => socket.resume().destroySoon())
  socket.on("drain", () => response.emit("drain"))
  // Until there is a tunnel, a client that stops sending has left.
  socket.once("end", () => response.statusCode === 101 || socket.end())
  return response
}

/**
 * Accepts TCP connections, passes them through TLS if there is a certificate, and serves HTTP on them. It leaves the
 * time of a whole upload to its route. Its timers are real, as its sockets are.
 */
export const makeServer = (hooks: Hooks, initial: Limits): Drainable => {
  let limits = initial
  let secure: Server | undefined
  let keepsAlive = true
  /** While a drain empties the system's queue, the connections that it has accepted and not yet begun to serve. */
  let waiting: Array<Connection> | undefined
  const connections = new Map<Socket, Connection>()
  /** The sockets with HTTP on them whose `close` has not been emitted. The server's own comes before theirs. */
  let unclosed = 0
  let onAllClosed: (() => void) | undefined
  const totals = { accepted: 0, excess: 0 }
  const refused: Record<string, number> = {}
  const tally: Tally = ({ code }) => void (refused[code] = (refused[code] ?? 0) + 1)

  const onRequest = (request: IncomingRequest, response: Response, refusal?: ErrorResponse): void => {
    const connection = connections.get(tcpOf(request.socket))
    if (connection?.begin(response) !== true) return
    request.response = response
    request.maxBodyBytes = limits.maxBodyBytes
    request.tally = tally
    // After an offer that is passed over, Node drops whatever else came in the same packet.
    if (!keepsAlive || request.offersUpgrade) response.shouldKeepAlive = false
    try {
      refusal = connection.excess ?? refusal ?? validateRequest(request)
      if (refusal === undefined) return hooks.serve(request, response)
      hooks.observe(request, response)
      request.reject(refusal)
    } catch (defect) {
      hooks.onDefect(defect)
      request.reject(gatewayRefusals.internal)
    }
  }

  const onHandover = (request: IncomingRequest, head: Buffer, refusal?: ErrorResponse): void => {
    const socket = request.socket.on("error", constVoid)
    // Node has stopped serving the connection, so an answer that is still in progress on it could not finish.
    const connection = connections.get(tcpOf(socket))
    if (connection === undefined) return void socket.destroy()
    if (connection.answering) return connection.reset(endings.badPipelining)
    if (head.length > 0) socket.unshift(head)
    onRequest(request, responseOn(socket, request), refusal)
  }

  const http = createHttpServer({
    IncomingMessage: IncomingRequest,
    requestTimeout: 0,
    requireHostHeader: false,
    connectionsCheckingInterval: CHECK_INTERVAL
  })
  // Node would drop the headers past its count, though one of them might say where the body ends.
  http.maxHeadersCount = 0
  http
    .on("request", onRequest)
    .on("checkContinue", (request, response) => {
      request.awaitsContinue = true
      onRequest(request, response)
    })
    .on("checkExpectation", (request, response) => onRequest(request, response, protocolErrors.expectation))
    .on("upgrade", (request, _, head) => onHandover(request, head))
    .on("connect", (request, _, head) => onHandover(request, head, protocolErrors.connect))
    .on("clientError", (error, duplex) => {
      // This server is given nothing but sockets.
      const connection = connections.get(tcpOf(duplex as Socket))
      const refusal = refusalOf(error, limits.maxHeaderBytes)
      if (refusal === undefined || connection === undefined) duplex.destroy()
      else connection.refuseUnreadable(refusal)
    })

  const serveHttp = (socket: Socket): void => {
    connections.get(tcpOf(socket))?.establish(socket)
    unclosed++
    socket.once("close", () => --unclosed === 0 && onAllClosed?.())
    http.emit("connection", socket)
  }

  const startTls = ({ tcp }: Connection, refuse: () => void): void => {
    const leave = (): void => void tcp.destroy()
    tcp.once("end", leave).once("data", (first: Buffer) => {
      if (first[0] !== TLS_HANDSHAKE) return refuse()
      tcp.off("end", leave).pause().unshift(first)
      secure?.emit("connection", tcp)
    })
  }

  const open = (connection: Connection): void => {
    if (connection.tcp.destroyed) return
    if (secure === undefined) serveHttp(connection.tcp)
    else startTls(connection, () => connection.refuseUnreadable(protocolErrors.httpsRequired))
    connection.tcp.resume()
  }

  const server = createTcpServer({ allowHalfOpen: true, noDelay: true, pauseOnConnect: true }, (tcp) => {
    const reserve = hooks.onShortage && reserveOf(tcp)
    if (reserve !== undefined) hooks.onShortage?.()
    const full = connections.size - totals.excess >= limits.maxConnections
    const excess = reserve !== undefined ? outOfDescriptors : full ? protocolErrors.connections : undefined
    if (excess !== undefined && (reserve === "admin" || totals.excess >= MAX_EXCESS)) {
      tally(excess)
      return void tcp.destroy()
    }
    const connection = new Connection(tcp, excess, performance.now(), tally)
    connections.set(tcp, connection)
    totals[excess ? "excess" : "accepted"]++
    tcp.on("error", constVoid).once("close", () => {
      connections.delete(tcp)
      if (excess) totals.excess--
    })
    if (waiting === undefined) open(connection)
    else waiting.push(connection)
  })

  server.once("listening", () => {
    // This starts Node's watch on `headersTimeout`, and `close` stops it.
    http.emit("listening")
    const checkAll = (): void => {
      const now = performance.now()
      for (const connection of connections.values()) connection.check(now, limits)
    }
    // After a stall of this process, a client seems to have been silent until what it sent has been read.
    const checks = setInterval(() => afterReads(checkAll), CHECK_INTERVAL).unref()
    server.once("close", () => {
      clearInterval(checks)
      http.close()
    })
  })

  const endKeepAlive = (): void => {
    keepsAlive = false
    for (const connection of connections.values()) connection.closeAfterAnswer()
  }

  const closeUnused = (): void => {
    const now = performance.now()
    for (const connection of connections.values()) connection.closeIfUnused(now)
  }

  return {
    server,
    endKeepAlive,
    configure(identity, next) {
      const { maxHeaderBytes: maxHeaderSize, headersTimeout, keepAliveTimeout } = (limits = next)
      Object.assign(http, { maxHeaderSize, headersTimeout, keepAliveTimeout })
      const options = { ...identity, ALPNProtocols: ["http/1.1", "http/1.0"], handshakeTimeout: headersTimeout }
      secure =
        identity &&
        createTlsServer(options, serveHttp).on("tlsClientError", (_, socket) => {
          tally({ code: "HandshakeFailed" })
          socket.destroy()
        })
    },
    stats: () => ({
      connections: connections.size - totals.excess,
      tunnels: [...connections.values()].filter((connection) => connection.tunnelled).length,
      accepted: totals.accepted,
      refused: { ...refused }
    }),
    drain(millis, done) {
      endKeepAlive()
      const start = performance.now()
      // Serving new connections now would slow the accepting, and their clients would come back for more.
      waiting = []
      // The rest of the time is for those that wait.
      whenAllAccepted(server, millis / 2, () => {
        server.close(() => {
          clearInterval(sweep)
          clearTimeout(limit)
          // The requests that were cut off end in their sockets' other listeners.
          onAllClosed = () => void setImmediate(done)
          if (unclosed === 0) onAllClosed()
        })
        const sweep = setInterval(() => afterReads(closeUnused), 20)
        const limit = setTimeout(
          () => connections.forEach((connection) => connection.abort()),
          Math.min(Math.max(0, start + millis - performance.now()), 2 ** 31 - 1)
        )
        waiting?.forEach(open)
        waiting = undefined
      })
    }
  }
}
