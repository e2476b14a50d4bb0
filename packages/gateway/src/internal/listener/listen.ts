/** A listener: it accepts TCP connections, terminates TLS, limits the number of connections, and drains them. */
import type { InvalidOptions } from "@seawall/core"
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import { constVoid } from "effect/Function"
import * as Predicate from "effect/Predicate"
import type * as Scope from "effect/Scope"
import { createServer as createTcpServer, type Server, type Socket } from "node:net"
import { createServer as createTlsServer } from "node:tls"
import { ListenFailed } from "../../Errors.ts"
import type { LimitsConfig, TlsConfig } from "../../GatewayConfig.ts"
import { formatAddress, parseAddress } from "../config/fields.ts"
import { type ListenerConfig, resolveLimits } from "../config/listener.ts"
import { invalidOption, readListenerTls } from "../config/tlsFiles.ts"
import type { Downstream } from "../http/downstream.ts"
import { errorResponse, type ErrorResponse, internalError, outOfResources } from "../http/errorResponse.ts"
import { Http1Connection } from "../http1/connection.ts"
import { CHECK_INTERVAL, makeHttp1Server } from "../http1/server.ts"
import { descriptorOf } from "../http1/sockets.ts"
import { logShortage, reserveOf, warnOfDescriptorLimit } from "../system/exhaustion.ts"
import { afterReads, type IoTimer, IoTimers } from "../system/timers.ts"

/** How many excess connections may be waiting for their error response. Any more are closed without one. */
const MAX_EXCESS = 1024

/** The first byte of a TLS handshake. */
const TLS_HANDSHAKE = 0x16

const httpsRequired = errorResponse(400, "HttpsRequired", "This port serves HTTPS, and was sent plain HTTP.")

const outOfDescriptors: ErrorResponse = { ...outOfResources, causeDetail: "EMFILE" }

const tooManyConnections: ErrorResponse = {
  ...errorResponse(503, "TooManyConnections", "The gateway has too many connections. Try again later."),
  proxyError: "connection_limit_reached",
  retryAfterSeconds: 1
}

/** A gap of this many milliseconds between new connections shows that no client is about to connect again. */
const ARRIVAL_GAP = 25

/** After a longer turn of the event loop, a connection may have arrived since the accept queue was last polled. */
const SHORT_TURN = 0.5

/** How long to wait for a gap. The wait for a short turn is twice as long. */
const GAP_TIMEOUT = 250

/**
 * Calls back when the system's accept queue is empty, or after `maxMillis`. Closing a server resets the connections in
 * that queue, whose requests may already have been sent. Node accepts one in each turn of the event loop, so the queue
 * is empty only after a turn in which none arrived. This times the event loop itself, so it uses real time.
 */
const whenAllAccepted = (server: Server, maxMillis: number, callback: () => void): void => {
  const start = performance.now()
  let lastArrival = start
  // Only from one immediate to the next is a whole turn certain, so the first poll proves nothing.
  let lastPoll = -Infinity
  const onArrival = (): void => void (lastArrival = performance.now())
  const poll = (): void => {
    const now = performance.now()
    const waited = now - start
    const isEmpty = lastArrival < lastPoll
    const sawGap = now - lastArrival >= ARRIVAL_GAP || waited >= GAP_TIMEOUT
    const isRecent = now - lastPoll < SHORT_TURN || waited >= 2 * GAP_TIMEOUT
    lastPoll = now
    if (!(isEmpty && sawGap && isRecent) && waited < maxMillis) return void setImmediate(poll)
    callback()
    server.off("connection", onArrival)
  }
  server.on("connection", onArrival)
  setImmediate(poll)
}

const bindFailures: Readonly<Record<string, string>> = {
  EADDRINUSE: "the port is in use. Stop the program that has it, or choose another",
  EACCES: "this user may not use that port. Choose one above 1023",
  EADDRNOTAVAIL: "this machine has no such address",
  EAFNOSUPPORT: "this machine has no IPv6",
  ENOTFOUND: "that host name is not known"
}

const bind = (server: Server, address: string): Effect.Effect<void, ListenFailed> =>
  Effect.callback((resume) => {
    // This listener stays attached, because a later error, such as running out of descriptors, must not be fatal.
    server.on("error", (error: NodeJS.ErrnoException) => {
      const { code = "UNKNOWN" } = error
      const message = `Cannot listen on ${address}: ${bindFailures[code] ?? error.message}.`
      resume(Effect.fail(new ListenFailed({ address, code, message })))
    })
    server.listen({ ...parseAddress(address), backlog: 4096 }, () => resume(Effect.void))
  })

export interface ListenerStats {
  /** Clients' connections that are open, and how many of them are WebSockets. */
  readonly connections: number
  readonly tunnels: number
  readonly accepted: number
  /** The connections and requests that the listener itself rejected, by error code. */
  readonly rejections: Readonly<Record<string, number>>
}

export interface ListenOptions extends ListenerConfig {
  readonly address: string
  /** How long requests in flight get when the scope closes. It is read at that moment. */
  readonly drainMillis: () => number
  /** Called with each request that the listener rejects itself, before it does. */
  readonly observe?: ((downstream: Downstream) => void) | undefined
  /** Lets this listener take the descriptors that others leave in reserve, so that it responds when they cannot. */
  readonly usesReserve?: boolean | undefined
}

export interface Listening {
  readonly url: string
  /** Applies the certificate and the limits, unless it fails. Open connections keep their certificate and header limit. */
  readonly update: (tls: TlsConfig | undefined, limits: LimitsConfig | undefined) => Effect.Effect<void, InvalidOptions>
  readonly stats: () => ListenerStats
  /** Makes each response that has not begun say `Connection: close`, so that clients leave before the listener closes. */
  readonly endKeepAlive: () => void
}

/** Serves HTTP or HTTPS until the scope closes. */
export const listen = Effect.fnUntraced(function* (
  options: ListenOptions,
  serve: (downstream: Downstream) => void
): Effect.fn.Return<Listening, ListenFailed | InvalidOptions, Scope.Scope> {
  const { address, drainMillis, observe = constVoid, usesReserve = false } = options
  const fork = Effect.runForkWith(yield* Effect.context<never>())
  const timers = yield* IoTimers
  let limits = resolveLimits(options.limits)
  let tlsServer: Server | undefined
  /** The one table of clients' connections, by TCP socket. Each connection has its own requests. */
  const connections = new Map<Socket, Http1Connection>()
  /** While a drain empties the accept queue, the connections that it has accepted and not yet begun to serve. */
  let deferred: Array<Http1Connection> | undefined
  /** How many sockets with HTTP on them have not emitted `close`. The server's own `close` comes before theirs. */
  let unclosed = 0
  let onAllClosed: (() => void) | undefined
  const totals = { accepted: 0, excess: 0 }
  const rejections: Record<string, number> = {}
  const countRejection = (code: string): void => void (rejections[code] = (rejections[code] ?? 0) + 1)

  const http1 = makeHttp1Server(connections, limits, (downstream, error) => {
    try {
      if (error === undefined) return serve(downstream)
      observe(downstream)
      downstream.reject(error)
    } catch (defect) {
      fork(Effect.logError("The gateway could not handle a request", Cause.die(defect)))
      downstream.reject(internalError)
    }
  })

  const serveHttp = (socket: Socket): void => {
    unclosed++
    socket.once("close", () => --unclosed === 0 && onAllClosed?.())
    http1.serve(socket)
  }

  const startTls = (connection: Http1Connection): void => {
    const { tcp } = connection
    const close = (): void => void tcp.destroy()
    tcp.once("end", close).once("data", (first: Buffer) => {
      if (first[0] !== TLS_HANDSHAKE) return connection.rejectInput(httpsRequired)
      tcp.off("end", close).pause().unshift(first)
      tlsServer?.emit("connection", tcp)
    })
  }

  const open = (connection: Http1Connection): void => {
    if (connection.tcp.destroyed) return
    if (tlsServer === undefined) serveHttp(connection.tcp)
    else startTls(connection)
    connection.tcp.resume()
  }

  const server = createTcpServer({ allowHalfOpen: true, noDelay: true, pauseOnConnect: true }, (tcp) => {
    const reserve = usesReserve ? undefined : reserveOf(descriptorOf(tcp))
    if (reserve !== undefined) fork(logShortage("EMFILE"))
    const full = connections.size - totals.excess >= limits.maxConnections
    const excess = reserve !== undefined ? outOfDescriptors : full ? tooManyConnections : undefined
    if (excess !== undefined && (reserve === "admin" || totals.excess >= MAX_EXCESS)) {
      countRejection(excess.code)
      return void tcp.destroy()
    }
    const connection = new Http1Connection(tcp, excess, timers.now(), countRejection)
    connections.set(tcp, connection)
    totals[excess ? "excess" : "accepted"]++
    tcp.on("error", constVoid).once("close", () => {
      connections.delete(tcp)
      if (excess) totals.excess--
    })
    if (deferred === undefined) open(connection)
    else deferred.push(connection)
  })

  /** Pending reads go first: after a stall of this process, a client seems silent until its data has been read. */
  const pollConnections = (interval: number, check: (connection: Http1Connection, now: number) => void): IoTimer =>
    timers.every(interval, () =>
      afterReads(() => {
        const now = timers.now()
        for (const connection of connections.values()) check(connection, now)
      })
    )

  server.once("listening", () => {
    http1.start()
    const checks = pollConnections(CHECK_INTERVAL, (connection, now) => connection.checkLimits(now, limits))
    server.once("close", () => {
      checks.close()
      http1.stop()
    })
  })

  const endKeepAlive = (): void => {
    http1.endKeepAlive()
    for (const connection of connections.values()) connection.endKeepAlive()
  }

  const update: Listening["update"] = Effect.fnUntraced(function* (tls, next) {
    if ((tls === undefined) !== (options.tls === undefined))
      return yield* invalidOption("tls", `cannot be ${tls === undefined ? "removed" : "added"} without a restart`)
    const identity = yield* readListenerTls(tls)
    limits = resolveLimits(next)
    http1.configure(limits)
    const settings = { ...identity, ALPNProtocols: ["http/1.1", "http/1.0"], handshakeTimeout: limits.headersTimeout }
    tlsServer =
      identity &&
      createTlsServer(settings, serveHttp).on("tlsClientError", (_, socket) => {
        countRejection("HandshakeFailed")
        socket.destroy()
      })
    if (!usesReserve) yield* warnOfDescriptorLimit(limits.maxConnections)
  })

  const stats = (): ListenerStats => ({
    connections: connections.size - totals.excess,
    tunnels: [...connections.values()].filter((connection) => connection.isTunnel).length,
    accepted: totals.accepted,
    rejections: { ...rejections }
  })

  /** Stops accepting, waits up to `drainMillis` for the requests in flight, and then resets their connections. */
  const drain = Effect.callback<void>((resume) => {
    const millis = drainMillis()
    endKeepAlive()
    const deadline = timers.now() + millis
    // Serving new connections now would slow the accepting, and their clients would come back for more.
    deferred = []
    // The other half of the time is for the deferred connections.
    whenAllAccepted(server, millis / 2, () => {
      server.close(() => {
        idleChecks.close()
        timeout.close()
        // Aborted requests end in other listeners of the same `close` event.
        onAllClosed = () => void setImmediate(() => resume(Effect.void))
        if (unclosed === 0) onAllClosed()
      })
      const idleChecks = pollConnections(20, (connection, now) => connection.closeIfIdle(now))
      const timeout = timers.after(deadline - timers.now(), () => connections.forEach((each) => each.abort()))
      deferred?.forEach(open)
      deferred = undefined
    })
  })

  yield* update(options.tls, options.limits)
  yield* Effect.acquireRelease(bind(server, address), () => drain)
  const bound = server.address()
  const authority =
    bound === null || Predicate.isString(bound) ? address : formatAddress({ host: bound.address, port: bound.port })
  return { url: `${options.tls === undefined ? "http" : "https"}://${authority}`, update, stats, endKeepAlive }
})
