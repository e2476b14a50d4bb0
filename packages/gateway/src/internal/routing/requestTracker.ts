import * as NetAddress from "effect/net/NetAddress"
import { randomUUID } from "node:crypto"
import type { IncomingMessage, ServerResponse } from "node:http"
import type { Socket } from "node:net"
import { readAddress, type Trust } from "../http/cidr.ts"
import { clientBehind } from "../http/clientAddress.ts"
import { endingOf } from "../http/closeReason.ts"
import { attachVisit, RequestContext } from "../http/requestContext.ts"
import { isAuthority } from "../http/requestTarget.ts"
import { continueTrace } from "../tracing/spans.ts"

/** What the usual formats need, and nothing that means something in a log, a page or a list of header values. */
const REQUEST_ID = /^[\w.:=+/@|-]{1,128}$/

const withoutQuery = (url: string): string => {
  const mark = url.search(/[?#]/)
  return mark < 0 ? url : url.slice(0, mark)
}

/** What is known of a client's connection, which is worked out once for all its requests. */
interface Connection {
  readonly address: NetAddress.IpAddress | undefined
  readonly peer: string
  /** The rule that `trusted` was judged by, which a reload replaces. */
  trust: Trust | undefined
  trusted: boolean
  /** The bytes that earlier visits have accounted for. */
  read: number
  written: number
  /** Ends each visit in progress. A pipelined response that is waiting for its turn hears nothing of a close. */
  readonly open: Array<() => void>
}

/** Begins the visit of a request. */
export type BeginVisit = (request: IncomingMessage, response: ServerResponse, trust: Trust) => RequestContext

/** Keeps a visit for each request, and calls `onOver` once with each when it is over. */
export const trackRequests = (onOver: (visit: RequestContext) => void): BeginVisit => {
  const connections = new WeakMap<Socket, Connection>()

  const connect = (socket: Socket): Connection => {
    const address = readAddress(socket.remoteAddress ?? "")
    const peer = address === undefined ? "" : NetAddress.formatIp(address)
    const connection: Connection = { address, peer, trust: undefined, trusted: false, read: 0, written: 0, open: [] }
    connections.set(socket, connection)
    socket.once("close", () => {
      while (connection.open.length > 0) connection.open[0]?.()
    })
    return connection
  }

  return (request, response, trust) => {
    const { socket, headers } = request
    const connection = connections.get(socket) ?? connect(socket)
    if (connection.trust !== trust) {
      connection.trust = trust
      connection.trusted = connection.address !== undefined && trust(connection.address)
    }
    const visit = new RequestContext()
    const id = headers["x-request-id"]
    visit.requestId = typeof id === "string" && REQUEST_ID.test(id) ? id : randomUUID()
    visit.method = request.method ?? ""
    // What is not a host may be a user name and a password.
    if (headers.host !== undefined && isAuthority(headers.host)) visit.host = headers.host
    visit.path = request.url?.startsWith("/") === true ? withoutQuery(request.url) : ""
    visit.peer = connection.peer
    visit.trusted = connection.trusted
    visit.client = visit.trusted ? clientBehind(visit.peer, headers, trust) : visit.peer
    if ("encrypted" in socket) visit.protocol = "https"
    if (headers.traceparent !== undefined) continueTrace(visit, String(headers.traceparent))
    attachVisit(request, visit)

    const end = (): void => {
      const index = connection.open.indexOf(end)
      if (index < 0) return
      connection.open.splice(index, 1)
      visit.ended()
      const { bytesRead, bytesWritten = connection.written } = socket
      visit.bytesIn = Math.max(0, bytesRead - connection.read)
      visit.bytesOut = Math.max(0, bytesWritten - connection.written)
      connection.read = bytesRead
      connection.written = bytesWritten
      if (response.headersSent) visit.status = response.statusCode
      // On Node 22 a response whose last write failed counts as finished, and lets go of its socket.
      const sent = response.writableFinished && !(socket.destroyed && response.socket === null)
      visit.aborted = visit.status !== 101 && !sent
      if (visit.aborted || visit.status === 101) visit.ending = endingOf(socket)
      onOver(visit)
    }
    connection.open.push(end)
    response.on("close", end)
    return visit
  }
}
