import type { Socket } from "node:net"
import { buildConnector, Client, type Dispatcher, Pool } from "undici"
import { Exchange, type Line } from "../proxy/exchange.ts"

/** One connection at a time, which tells each exchange how to see its socket. undici takes a reset for a clean close. */
class Connection extends Client implements Line {
  private readonly current: { socket: Socket | null }

  constructor(origin: URL, options: Client.Options, connector: buildConnector.connector) {
    const current: Connection["current"] = { socket: null }
    super(origin, {
      ...options,
      connect: (target, callback) =>
        connector(target, (...result) => {
          current.socket = result[1]
          callback(...result)
        })
    })
    this.current = current
  }

  override dispatch(options: Dispatcher.DispatchOptions, handler: Dispatcher.DispatchHandler): boolean {
    if (handler instanceof Exchange) handler.line = this
    return super.dispatch(options, handler)
  }

  wasReset(): boolean {
    const { socket } = this.current
    if (socket === null) return false
    // Node reports a reset that comes together with data as a plain end. Only after a reset is there no peer to name.
    return socket.errored !== null || (socket.readableEnded && socket.remoteAddress === undefined)
  }
}

/** The connections to one origin. The pool's policies keep the time, so undici's limits on headers and bodies are off. */
export const connectionsTo = (origin: string): Pool => {
  const connector = buildConnector({ allowH2: false })
  return new Pool(origin, {
    headersTimeout: 0,
    bodyTimeout: 0,
    allowH2: false,
    factory: (url, options) => new Connection(url, options, connector)
  })
}
