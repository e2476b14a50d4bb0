import type { Socket } from "node:net"
import { createSecureContext } from "node:tls"
import { buildConnector, Client, type Dispatcher, Pool } from "undici"
import type { UpstreamTls } from "../config/tlsFiles.ts"
import { errorWith } from "../proxy/upstreamFailed.ts"
import { type SocketHolder, UpstreamResponse } from "../proxy/upstreamResponse.ts"
import { errorOnOpening, reserveOf } from "../system/exhaustion.ts"
import { UpstreamSocket } from "./upstreamSocket.ts"

/** How long connecting may take at most. */
export const CONNECT_TIMEOUT = 10_000

/** Opens the sockets to one origin. */
class Connector {
  /** How long the latest connection took to open. */
  latestMillis = 0
  private readonly connect: buildConnector.connector
  private readonly servername: string
  /** Oldest first. */
  private readonly opening = new Set<Socket>()

  constructor(tls: UpstreamTls, servername: string) {
    const trust = Object.keys(tls).length > 0 && { secureContext: createSecureContext(tls) }
    this.connect = buildConnector({ allowH2: false, timeout: CONNECT_TIMEOUT, ...trust })
    this.servername = servername
  }

  open(target: buildConnector.Options, callback: buildConnector.Callback): Socket {
    const began = performance.now()
    // undici would take the name from each request's Host, which may be the client's. Its types omit the result.
    const socket = this.connect({ ...target, servername: this.servername }, (...result) => {
      this.opening.delete(socket)
      const [error] = result
      if (error === null) this.latestMillis = performance.now() - began
      // With no descriptor for /etc/hosts, the resolver may say that there is no such name.
      const shortage = error !== null && "syscall" in error && error.syscall === "getaddrinfo" && errorOnOpening()
      return shortage ? callback(shortage, null) : callback(...result)
    }) as unknown as Socket
    this.opening.add(socket)
    // The socket gets its descriptor just after this event.
    return socket.on("connectionAttempt", () =>
      process.nextTick(() => reserveOf(socket) === "admin" && socket.destroy(errorWith("EMFILE")))
    )
  }

  /** Gives up on a socket that is still opening. The oldest goes on, to show how long the origin takes. */
  cancel(socket: Socket): void {
    const [oldest] = this.opening
    if (socket !== oldest && this.opening.has(socket)) socket.destroy(errorWith("ECANCELED"))
  }
}

/** One connection at a time, which tells each exchange what wire it is on. */
class Connection extends Client implements SocketHolder {
  private readonly connector: Connector
  private readonly current: { socket?: Socket; wire?: UpstreamSocket }

  constructor(origin: URL, options: Client.Options, connector: Connector) {
    const current: Connection["current"] = {}
    super(origin, {
      ...options,
      connect(target, callback) {
        current.socket = connector.open(target, (...result) => {
          if (result[0] === null) current.wire = new UpstreamSocket(result[1])
          callback(...result)
        })
      }
    })
    this.connector = connector
    this.current = current
  }

  get wire(): UpstreamSocket | undefined {
    return this.current.wire
  }

  stopConnecting(): void {
    if (this.current.socket !== undefined) this.connector.cancel(this.current.socket)
  }

  override dispatch(options: Dispatcher.DispatchOptions, handler: Dispatcher.DispatchHandler): boolean {
    if (handler instanceof UpstreamResponse) handler.line = this
    return super.dispatch(options, handler)
  }
}

/** The pool's policies keep the time, so undici's limits on headers and bodies are off. */
const options: Client.Options = { headersTimeout: 0, bodyTimeout: 0, allowH2: false, maxHeaderSize: 64 * 1024 }

export interface Connections {
  readonly pooled: Dispatcher
  /** How long the latest connection took to open, or 0 if none has. */
  readonly connectMillis: () => number
  /** Sends one request on a connection that has had no other. */
  readonly dispatchFresh: (request: Dispatcher.DispatchOptions, exchange: UpstreamResponse) => void
}

/** The connections to one origin. The name that TLS asks for and checks is `serverName`, or else the origin's. */
export const connectionsTo = (origin: URL, tls: UpstreamTls, serverName: string | undefined): Connections => {
  const connector = new Connector(tls, origin.protocol === "https:" ? (serverName ?? "") : "")
  return {
    pooled: new Pool(origin.origin, { ...options, factory: (url, each) => new Connection(url, each, connector) }),
    connectMillis: () => connector.latestMillis,
    dispatchFresh(request, exchange) {
      const connection = new Connection(new URL(origin.origin), options, connector)
      connection.dispatch(request, exchange)
      exchange.onClose(() => queueMicrotask(() => void connection.destroy()))
    }
  }
}
