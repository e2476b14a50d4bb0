import { createSecureContext } from "node:tls"
import { buildConnector, Client, type Dispatcher, Pool } from "undici"
import { Exchange, type Line } from "../proxy/exchange.ts"
import type { UpstreamTls } from "../tls.ts"
import { Wire } from "./wire.ts"

/** One connection at a time, which tells each exchange what wire it is on. */
class Connection extends Client implements Line {
  private readonly current: { wire?: Wire }

  constructor(origin: URL, options: Client.Options, connector: buildConnector.connector) {
    const current: Connection["current"] = {}
    super(origin, {
      ...options,
      connect: (target, callback) =>
        connector(target, (...result) => {
          if (result[0] === null) current.wire = new Wire(result[1])
          callback(...result)
        })
    })
    this.current = current
  }

  get wire(): Wire | undefined {
    return this.current.wire
  }

  override dispatch(options: Dispatcher.DispatchOptions, handler: Dispatcher.DispatchHandler): boolean {
    if (handler instanceof Exchange) handler.line = this
    return super.dispatch(options, handler)
  }
}

/** The pool's policies keep the time, so undici's limits on headers and bodies are off. */
const options: Client.Options = { headersTimeout: 0, bodyTimeout: 0, allowH2: false, maxHeaderSize: 64 * 1024 }

export interface Connections {
  readonly pooled: Dispatcher
  /** Sends one request on a connection that has had no other. */
  readonly dispatchFresh: (request: Dispatcher.DispatchOptions, exchange: Exchange) => void
}

/** The connections to one origin. The name that TLS asks for and checks is `serverName`, or else the origin's. */
export const connectionsTo = (origin: URL, tls: UpstreamTls, serverName: string | undefined): Connections => {
  const trust = Object.keys(tls).length > 0 && { secureContext: createSecureContext(tls) }
  const connect = buildConnector({ allowH2: false, ...trust })
  // undici would take the name from each request's Host, which may be the client's.
  const connector: buildConnector.connector = (target, callback) =>
    connect({ ...target, servername: origin.protocol === "https:" ? (serverName ?? "") : "" }, callback)
  return {
    pooled: new Pool(origin.origin, { ...options, factory: (url, each) => new Connection(url, each, connector) }),
    dispatchFresh(request, exchange) {
      const connection = new Connection(new URL(origin.origin), options, connector)
      connection.dispatch(request, exchange)
      exchange.whenOver(() => queueMicrotask(() => void connection.destroy()))
    }
  }
}
