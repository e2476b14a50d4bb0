/** Sends requests to a target over HTTP/1.1, with undici. */
import { constVoid } from "effect/Function"
import type { IncomingHttpHeaders } from "node:http"
import type { Socket } from "node:net"
import type { Duplex } from "node:stream"
import { createSecureContext } from "node:tls"
import { buildConnector, Client, type Dispatcher, Pool } from "undici"
import type { UpstreamTls } from "../config/tlsFiles.ts"
import { nameCaseOf } from "../http/headers.ts"
import type { ProxyRequest } from "../proxy/proxyRequest.ts"
import { errorWithCode } from "../proxy/upstreamFailed.ts"
import type { UpstreamResponse, UpstreamTransport } from "../proxy/upstreamResponse.ts"
import { reserveOf, tryOpeningFile } from "../system/exhaustion.ts"
import { descriptorOf, resetSocket, UpstreamSocket } from "./sockets.ts"

/** How long connecting may take at most. */
export const CONNECT_TIMEOUT = 10_000

/** How long an upstream has to read the last bytes of a tunnel that has closed. */
const TUNNEL_FLUSH_TIMEOUT = 30_000

const abandoned = new Error("The gateway abandoned the request")

/** Opens the sockets to one origin. */
class Connector {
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
      const shortage = error !== null && "syscall" in error && error.syscall === "getaddrinfo" && tryOpeningFile()
      return shortage ? callback(shortage, null) : callback(...result)
    }) as unknown as Socket
    this.opening.add(socket)
    // The socket gets its descriptor just after this event.
    return socket.on("connectionAttempt", () =>
      process.nextTick(() => reserveOf(descriptorOf(socket)) === "admin" && socket.destroy(errorWithCode("EMFILE")))
    )
  }

  /** Cancels a socket that is still opening. The oldest goes on, to measure how long the origin takes. */
  cancel(socket: Socket): void {
    const [oldest] = this.opening
    if (socket !== oldest && this.opening.has(socket)) socket.destroy(errorWithCode("ECANCELED"))
  }
}

/** undici's client for one connection at a time, extended so that a request can reach its socket. */
class SocketClient extends Client {
  readonly current: { socket?: UpstreamSocket; stopConnecting?: () => void }

  constructor(origin: URL, options: Client.Options, connector: Connector) {
    const current: SocketClient["current"] = {}
    super(origin, {
      ...options,
      connect(target, callback) {
        const opening = connector.open(target, (...result) => {
          if (result[0] === null) current.socket = new UpstreamSocket(result[1])
          callback(...result)
        })
        current.stopConnecting = () => connector.cancel(opening)
      }
    })
    this.current = current
  }

  override dispatch(options: Dispatcher.DispatchOptions, handler: Dispatcher.DispatchHandler): boolean {
    if (handler instanceof Http1Transport) handler.client = this
    return super.dispatch(options, handler)
  }
}

type Controller = Dispatcher.DispatchController

const headOf = ({ rawHeaders }: Controller, status: number, headers: IncomingHttpHeaders, statusText = "") => ({
  status,
  statusText,
  headers,
  nameCase: Array.isArray(rawHeaders) ? nameCaseOf(rawHeaders) : undefined
})

/** Translates between undici's callbacks for one request and its `UpstreamResponse`. */
class Http1Transport implements Dispatcher.DispatchHandler, UpstreamTransport {
  client: SocketClient | undefined = undefined
  started = false
  private readonly response: UpstreamResponse
  private controller: Controller | undefined = undefined
  private socket: UpstreamSocket | undefined = undefined
  private tunnel: Socket | undefined = undefined

  constructor(response: UpstreamResponse) {
    this.response = response
  }

  get connected(): boolean {
    return this.client?.current.socket?.open === true
  }

  get staleConnection(): boolean {
    return this.socket?.stale === true
  }

  pause(): void {
    this.controller?.pause()
  }

  resume(): void {
    this.controller?.resume()
  }

  abort(): void {
    const { tunnel } = this
    if (tunnel === undefined) this.controller?.abort(abandoned)
    else if (tunnel.writableEnded) tunnel.setTimeout(TUNNEL_FLUSH_TIMEOUT, () => tunnel.destroy()).destroySoon()
    else resetSocket(tunnel)
  }

  release(): void {
    if (!this.started) this.client?.current.stopConnecting?.()
  }

  onRequestStart(controller: Controller): void {
    this.controller = controller
    if (this.response.state !== "open") return controller.abort(abandoned)
    this.started = true
    this.socket = this.client?.current.socket
    this.socket?.beginRequest(this.response.requestBody !== undefined)
  }

  onRequestUpgrade(controller: Controller, status: number, headers: IncomingHttpHeaders, duplex: Duplex): void {
    // The connector makes nothing but sockets.
    const socket = (duplex as Socket).on("error", constVoid)
    if (this.response.state !== "open" || String(headers.upgrade).toLowerCase() !== "websocket") {
      socket.destroy()
      return this.response.receiveError(errorWithCode("UPGRADE"))
    }
    socket.allowHalfOpen = true
    this.response.receiveHead(headOf(controller, status, headers), false, (this.tunnel = socket))
  }

  onResponseStart(controller: Controller, status: number, headers: IncomingHttpHeaders, statusText?: string): void {
    if (status === 101) return controller.abort(errorWithCode("UPGRADE"))
    if (status < 200) return
    // Transfer-Encoding is not forwarded, so the client could not undo any coding but the chunks.
    const coding = headers["transfer-encoding"]
    const chunked = coding === "chunked" || (coding !== undefined && /^chunked\s*$/i.test(String(coding)))
    if (coding !== undefined && !chunked && !/^identity\s*$/i.test(String(coding)))
      return controller.abort(errorWithCode("TRANSFER_CODING"))
    const framed = chunked || status === 204 || status === 304 || headers["content-length"] !== undefined
    this.response.receiveHead(headOf(controller, status, headers, statusText), framed)
  }

  onResponseData(controller: Controller, chunk: Buffer): void {
    if (!this.response.receiveData(chunk)) controller.pause()
  }

  onResponseEnd(_: Controller, trailers: IncomingHttpHeaders): void {
    const { response } = this
    // A server that rejects an upload and closes without reading it cannot help resetting the connection.
    const rejectedUpload = response.requestBody !== undefined && response.status >= 400
    const truncated = !response.framed && !rejectedUpload && this.socket?.wasReset === true
    if (truncated) response.receiveError(errorWithCode("ECONNRESET"), false)
    else response.receiveEnd(Object.keys(trailers).length === 0 ? undefined : trailers)
  }

  onResponseError(_: unknown, error: Error): void {
    this.response.receiveError(error)
  }
}

/** The pool's policies keep the time, so undici's timeouts for headers and bodies are off. */
const options: Client.Options = { headersTimeout: 0, bodyTimeout: 0, allowH2: false, maxHeaderSize: 64 * 1024 }

/** The connections to one origin. */
export class Http1Upstream {
  private readonly origin: URL
  private readonly connector: Connector
  private readonly pool: Pool

  /** The name that TLS asks for and checks is `serverName`, or else the origin's. */
  constructor({ origin, protocol }: URL, tls: UpstreamTls, serverName: string | undefined) {
    this.origin = new URL(origin)
    this.connector = new Connector(tls, protocol === "https:" ? (serverName ?? "") : "")
    this.pool = new Pool(origin, { ...options, factory: (url, each) => new SocketClient(url, each, this.connector) })
  }

  /** How long the latest connection took to open, or 0 if none has. */
  get connectMillis(): number {
    return this.connector.latestMillis
  }

  /** Sends a request, and feeds what comes back to `response`. With `fresh`, it gets a connection of its own. */
  send(
    { method, upgrade }: Pick<ProxyRequest, "method" | "upgrade">,
    path: string,
    headers: Array<string>,
    response: UpstreamResponse,
    fresh: boolean
  ): void {
    const transport = (response.transport = new Http1Transport(response))
    // undici takes any async iterable as a body, though its types leave that out.
    const body = (response.requestBody ?? null) as Buffer | null
    // With no `servername`, undici would reconnect whenever Host changed.
    const request = { method, path, headers, body, upgrade: upgrade ?? null, servername: this.origin.hostname }
    if (!fresh) return void this.pool.dispatch(request, transport)
    const client = new SocketClient(this.origin, options, this.connector)
    client.dispatch(request, transport)
    response.onClose(() => queueMicrotask(() => void client.destroy()))
  }

  close(): Promise<void> {
    return this.pool.destroy()
  }
}
