/** Parses HTTP/1 on the listener's sockets, rejects what is ambiguous, and passes each request on as a `Downstream`. */
import { constVoid } from "effect/Function"
import { createServer, ServerResponse } from "node:http"
import type { Socket } from "node:net"
import type { Limits } from "../config/listener.ts"
import { closeReasons, type Downstream } from "../http/downstream.ts"
import { errorResponse, type ErrorResponse, malformed } from "../http/errorResponse.ts"
import { valuesOf } from "../http/headers.ts"
import type { Http1Connection } from "./connection.ts"
import { IncomingRequest } from "./downstream.ts"
import { tcpOf } from "./sockets.ts"

/** How often the limits on slow clients are checked, and so how late they may act. */
export const CHECK_INTERVAL = 250

const errors = {
  slowHeaders: errorResponse(408, "HeadersTimedOut", "The request's headers did not arrive in time."),
  expectation: errorResponse(417, "UnsupportedExpectation", "Expect may only be 100-continue."),
  connect: errorResponse(501, "UnsupportedMethod", "The gateway does not serve CONNECT."),
  coding: errorResponse(501, "UnsupportedTransferCoding", "The only transfer coding supported is chunked."),
  version: errorResponse(505, "UnsupportedVersion", "The gateway serves HTTP/1.0 and 1.1.")
}

const HOST = /^(?:[\w.~%-]*|\[[\da-f:.]+\])(?::\d{0,5})?$/i

const validateHost = ({ headers: { host }, rawHeaders, httpVersion }: Downstream): ErrorResponse | undefined => {
  if (host === undefined) return httpVersion === "1.0" ? undefined : malformed("The request has no Host header.")
  if (!HOST.test(host)) return malformed("The Host header is not a host name or an address.")
  // Node keeps the first `Host` and drops the others.
  return valuesOf(rawHeaders, "host").length > 1 ? malformed("The request has more than one Host header.") : undefined
}

const validateCoding = ({ headers, httpVersion }: Downstream): ErrorResponse | undefined => {
  const coding = headers["transfer-encoding"]?.toLowerCase()
  if (coding === undefined) return undefined
  if (httpVersion === "1.0") return malformed("An HTTP/1.0 request cannot have Transfer-Encoding.")
  if (coding === "chunked") return undefined
  return /,\s*chunked$/.test(coding) ? errors.coding : malformed("Transfer-Encoding must end with chunked.")
}

/** Returns the error for a request that two servers could read in two ways (RFC 9112). */
const validate = (downstream: Downstream): ErrorResponse | undefined =>
  downstream.httpVersion.startsWith("1.") ? (validateHost(downstream) ?? validateCoding(downstream)) : errors.version

/** Node's report of a request that it could not parse. `reason` is the parser's own text, never the client's. */
type ClientError = NodeJS.ErrnoException & { readonly reason?: string }

/** Returns undefined if the client has gone, so that there is nobody to respond to. */
const errorForUnparsable = ({ code = "", reason }: ClientError, maxHeaderBytes: number): ErrorResponse | undefined => {
  if (code === "ERR_HTTP_REQUEST_TIMEOUT") return errors.slowHeaders
  if (code === "HPE_PAUSED_H2_UPGRADE") return errors.version
  if (!code.startsWith("HPE_") || code === "HPE_INVALID_EOF_STATE") return undefined
  if (code !== "HPE_HEADER_OVERFLOW") return malformed(`The request is not valid HTTP: ${reason ?? code}.`)
  const detail = `The request's target and headers may have at most ${maxHeaderBytes} bytes.`
  return errorResponse(431, "HeadersTooLarge", detail)
}

/** For an upgrade or a CONNECT, Node leaves the socket and makes no response. This one acts as any other. */
const makeResponse = (socket: Socket, request: IncomingRequest): ServerResponse<IncomingRequest> => {
  const response = new ServerResponse(request)
  response.shouldKeepAlive = false
  response.assignSocket(socket)
  response.once("finish", () => socket.resume().destroySoon())
  socket.on("drain", () => response.emit("drain"))
  // Until there is a tunnel, a client that stops sending has left.
  socket.once("end", () => response.statusCode === 101 || socket.end())
  return response
}

export interface Http1Server {
  readonly serve: (socket: Socket) => void
  /** Open connections keep their `maxHeaderBytes`. */
  readonly configure: (limits: Limits) => void
  /** Makes the response to each later request the last of its connection. */
  readonly endKeepAlive: () => void
  /** Starts Node's timer for `headersTimeout`, which `stop` clears. */
  readonly start: () => void
  readonly stop: () => void
}

/**
 * `connections` is the listener's table, by TCP socket. `onRequest` gets each request, with the error that it must be
 * rejected with if there is one. The time of a whole upload is not limited here, but by its route.
 */
export const makeHttp1Server = (
  connections: ReadonlyMap<Socket, Http1Connection>,
  initial: Limits,
  onRequest: (downstream: Downstream, error: ErrorResponse | undefined) => void
): Http1Server => {
  let limits = initial
  let keepAlive = true

  const begin = (request: IncomingRequest, response: ServerResponse<IncomingRequest>, error?: ErrorResponse): void => {
    const connection = connections.get(tcpOf(request.socket))
    const downstream = connection?.beginRequest(response, limits.maxBodyBytes)
    if (downstream === undefined) return
    // After an offer of an upgrade that is not taken, Node drops whatever else came in the same packet.
    if (!keepAlive || request.offersUpgrade) response.shouldKeepAlive = false
    onRequest(downstream, connection?.excess ?? error ?? validate(downstream))
  }

  const beginOnBareSocket = (request: IncomingRequest, head: Buffer, error?: ErrorResponse): void => {
    const socket = request.socket.on("error", constVoid)
    const connection = connections.get(tcpOf(socket))
    if (connection === undefined) return void socket.destroy()
    // Node has stopped serving the connection, so a response that is pending on it could not finish.
    if (connection.responding) return connection.reset(closeReasons.badPipelining)
    if (head.length > 0) socket.unshift(head)
    begin(request, makeResponse(socket, request), error)
  }

  const http = createServer({
    IncomingMessage: IncomingRequest,
    requestTimeout: 0,
    requireHostHeader: false,
    connectionsCheckingInterval: CHECK_INTERVAL
  })
  // Node would drop the headers past its count, though one of them might say where the body ends.
  http.maxHeadersCount = 0
  http
    .on("request", begin)
    .on("checkContinue", (request, response) => {
      request.awaitsContinue = true
      begin(request, response)
    })
    .on("checkExpectation", (request, response) => begin(request, response, errors.expectation))
    .on("upgrade", (request, _, head) => beginOnBareSocket(request, head))
    .on("connect", (request, _, head) => beginOnBareSocket(request, head, errors.connect))
    .on("clientError", (cause, duplex) => {
      // This server is passed nothing but sockets.
      const connection = connections.get(tcpOf(duplex as Socket))
      const error = errorForUnparsable(cause, limits.maxHeaderBytes)
      if (error === undefined || connection === undefined) duplex.destroy()
      else connection.rejectInput(error)
    })

  return {
    serve(socket) {
      connections.get(tcpOf(socket))?.establish(socket)
      http.emit("connection", socket)
    },
    configure(next) {
      const { maxHeaderBytes: maxHeaderSize, headersTimeout, keepAliveTimeout } = (limits = next)
      Object.assign(http, { maxHeaderSize, headersTimeout, keepAliveTimeout })
    },
    endKeepAlive: () => void (keepAlive = false),
    start: () => void http.emit("listening"),
    stop: () => void http.close()
  }
}
