/** `Downstream` for HTTP/1, over Node's request and response. */
import { constVoid } from "effect/Function"
import * as Predicate from "effect/Predicate"
import * as Struct from "effect/Struct"
import { type IncomingHttpHeaders, IncomingMessage, type ServerResponse } from "node:http"
import type { Duplex } from "node:stream"
import type { Peer } from "../http/clientAddress.ts"
import { type CloseReason, Downstream, type NodeHandler } from "../http/downstream.ts"
import type { ErrorResponse } from "../http/errorResponse.ts"
import type { HeaderList } from "../http/headers.ts"
import { countStreamedBytes } from "../system/gcPacing.ts"
import type { Http1Connection } from "./connection.ts"

const OFFERS_WEBSOCKET = /(?:^|,)\s*websocket\s*(?:,|$)/i

/** Up to this size, it is cheaper to copy a body than to write it apart from the headers. */
const SMALL_BODY = 2048

const declaredLength = (headers: IncomingHttpHeaders): number =>
  headers["transfer-encoding"] === undefined ? Number(headers["content-length"] ?? 0) : Infinity

const withoutConnectionHeader = (parameter: unknown): unknown =>
  Predicate.hasProperty(parameter, "connection") ? Struct.omit(parameter, ["connection"]) : parameter

/**
 * The class that Node's parser makes requests of. It counts the body as it is parsed, and sends `100 Continue` when it
 * is first read, so the limit and `Expect` hold for every reader, even an Effect handler that has this very object.
 */
export class IncomingRequest extends IncomingMessage {
  downstream: Http1Downstream | undefined = undefined
  /** Whether the client holds its body back until it gets `100 Continue`. */
  awaitsContinue = false
  /** Whether the client asked for any other protocol. */
  offersUpgrade = false
  private bodyBytes = 0

  /**
   * Node stops reading HTTP on the connection when this is true. Only a WebSocket handshake may do that: in a tunnel
   * for h2c or TLS, a client could send the upstream requests that no route has seen.
   */
  get upgrade(): boolean {
    if (!this.offersUpgrade) return false
    const { method, httpVersion, headers } = this
    if (method !== "GET") return method === "CONNECT"
    return httpVersion === "1.1" && OFFERS_WEBSOCKET.test(headers.upgrade ?? "") && declaredLength(headers) === 0
  }

  set upgrade(offered: boolean) {
    this.offersUpgrade = offered
  }

  override push(chunk: Buffer | null): boolean {
    if (chunk !== null) {
      countStreamedBytes(chunk)
      this.downstream?.checkBodySize((this.bodyBytes += chunk.length))
    }
    return this.downstream?.rejected === true || super.push(chunk)
  }

  override _read(size: number): void {
    if (this.awaitsContinue) {
      this.awaitsContinue = false
      if (this.downstream?.headersSent === false) this.downstream.response.writeContinue()
    }
    super._read(size)
  }

  override _destroy(error: Error | null, callback: (error?: Error | null) => void): void {
    // Node would close the connection, with the error response still unsent.
    if (this.downstream?.rejected === true) callback(error)
    else super._destroy(error, callback)
  }
}

export class Http1Downstream extends Downstream {
  readonly method: string
  readonly requestTarget: string
  readonly httpVersion: string
  readonly headers: IncomingHttpHeaders
  readonly rawHeaders: ReadonlyArray<string>
  readonly peer: Peer
  readonly bodyLength: number
  readonly upgrade: "websocket" | undefined
  readonly response: ServerResponse<IncomingRequest>
  protected readonly body: IncomingRequest
  private readonly connection: Http1Connection

  constructor(connection: Http1Connection, response: ServerResponse<IncomingRequest>, maxBodyBytes: number) {
    super(maxBodyBytes)
    const request = response.req
    this.method = request.method ?? ""
    this.requestTarget = request.url ?? ""
    this.httpVersion = request.httpVersion
    this.headers = request.headers
    this.rawHeaders = request.rawHeaders
    this.peer = connection.peer
    this.bodyLength = declaredLength(this.headers)
    this.upgrade = request.upgrade ? "websocket" : undefined
    this.response = response
    this.body = request
    this.connection = connection
    request.downstream = this
  }

  get trailers(): IncomingHttpHeaders | undefined {
    return this.body.rawTrailers.length === 0 ? undefined : this.body.trailers
  }

  get headersSent(): boolean {
    return this.response.headersSent
  }

  get ended(): boolean {
    return this.response.writableEnded
  }

  get disconnected(): boolean {
    return this.connection.socket.destroyed
  }

  get needsDrain(): boolean {
    return this.response.writableNeedDrain
  }

  get isTunnel(): boolean {
    return this.response.statusCode === 101
  }

  setHeader(name: string, value: string): void {
    this.response.setHeader(name, value)
  }

  writeHead(status: number, statusText: string | undefined, headers: HeaderList): void {
    this.response.writeHead(status, statusText, headers)
  }

  flushHead(): void {
    // `flushHeaders` would send the headers as UTF-8, and so garble any byte that is not ASCII.
    this.response.write("", "latin1")
  }

  write(chunk: Buffer): boolean {
    return this.response.write(chunk)
  }

  onDrain(listener: () => void): () => void {
    this.response.on("drain", listener)
    return () => this.response.off("drain", listener)
  }

  end(lastChunk?: Buffer | string, trailers?: IncomingHttpHeaders): void {
    const { response } = this
    if (this.isTunnel) return this.connection.socket.destroySoon()
    if (trailers !== undefined) response.addTrailers(trailers)
    // Node joins a string to the headers, but not a buffer. Latin-1 has one character for each byte, so none changes.
    if (typeof lastChunk !== "object" || lastChunk.length > SMALL_BODY) response.end(lastChunk)
    else response.end(lastChunk.toString("latin1"), "latin1")
  }

  reset(reason: CloseReason): void {
    // A tunnel has no framing, and an HTTP/1.0 body may have none, so there a plain close would look like the end.
    if (this.isTunnel || this.httpVersion === "1.0") return this.connection.reset(reason)
    this.noteCloseReason(reason)
    this.response.destroy()
  }

  noteCloseReason(reason: CloseReason): void {
    this.connection.noteCloseReason(reason)
  }

  acceptUpgrade(headers: HeaderList): Duplex {
    // The headers are flushed in this encoding, which leaves their bytes as they came.
    const socket = this.connection.socket.setDefaultEncoding("latin1")
    this.response.writeHead(101, ["Connection", "Upgrade", "Upgrade", "websocket", ...headers]).flushHeaders()
    return socket
  }

  delegate(handler: NodeHandler, rewrite?: { url: string; headers: IncomingHttpHeaders }): void {
    const { response } = this
    // Node has no event for the start of a response, but every way to start one goes through `writeHead`.
    response.writeHead = new Proxy(response.writeHead, {
      apply: (writeHead, self, parameters) => {
        this.context?.markResponseStart()
        // Node would follow a handler's own `Connection: keep-alive`, though the listener means to close.
        const allowed = response.shouldKeepAlive ? parameters : parameters.map(withoutConnectionHeader)
        return Reflect.apply(writeHead, self, allowed)
      }
    })
    handler(Object.assign(this.body, rewrite), response)
  }

  /** Called once by the connection, with the bytes that it has carried since its previous request closed. */
  close(bytesIn: number, bytesOut: number): void {
    const { response } = this
    // On Node 22 a response whose last write failed counts as finished, and is detached from its socket.
    const sent = response.writableFinished && !(this.disconnected && response.socket === null)
    const status = response.headersSent ? response.statusCode : undefined
    this.closed({ status, closeReason: sent ? undefined : this.connection.closeReason, bytesIn, bytesOut })
  }

  /** The rest of the request cannot be skipped safely, so its response is the connection's last. */
  protected stopReceiving(error: ErrorResponse): void {
    const { response, connection } = this
    response.shouldKeepAlive = false
    if (!response.writableEnded) connection.countRejection(error.code)
    else if (response.writableFinished) connection.socket.destroySoon()
    else response.once("finish", () => connection.socket.destroySoon())
    this.body.on("error", constVoid).destroy(new Error(error.detail))
    connection.socket.resume()
  }
}
