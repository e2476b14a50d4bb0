/** Who ended a client's connection before its response was over, and why. */
import type { Socket } from "node:net"

export interface ConnectionEnd {
  readonly by: "client" | "upstream" | "gateway"
  /** One of a fixed set of names, which are RFC 9209's where it has one. */
  readonly cause: string
  /** The system's code, the parser's complaint, or the code of the gateway's own refusal. */
  readonly causeDetail?: string | undefined
}

export const endings = {
  clientClosed: { by: "client", cause: "connection_closed" },
  upstreamClosed: { by: "upstream", cause: "connection_closed" },
  upstreamSilent: { by: "gateway", cause: "connection_read_timeout" },
  clientNotReading: { by: "gateway", cause: "client_read_timeout" },
  tunnelIdle: { by: "gateway", cause: "idle_timeout" },
  badPipelining: { by: "gateway", cause: "http_request_error" },
  shutdown: { by: "gateway", cause: "shutdown" },
  internal: { by: "gateway", cause: "proxy_internal_error" }
} as const satisfies Record<string, ConnectionEnd>

const noted = new WeakMap<Socket, ConnectionEnd>()

/** Call it before closing a client's connection. Only the first note counts, since one ending leads to others. */
export const noteEnding = (socket: Socket, ending: ConnectionEnd): void => {
  if (!noted.has(socket)) noted.set(socket, ending)
}

/** The ending of a connection that the other side has closed or broken, if it has. */
export const endingByPeer = (socket: Socket, by: "client" | "upstream"): ConnectionEnd | undefined => {
  const { code = "" }: Partial<NodeJS.ErrnoException> = socket.errored ?? {}
  if (/^(ECONNRESET|EPIPE|ETIMEDOUT|E(HOST|NET)UNREACH|ERR_SSL_.*)$/.test(code)) {
    return { by, cause: "connection_terminated", causeDetail: code }
  }
  if (!socket.readableEnded) return undefined
  return by === "client" ? endings.clientClosed : endings.upstreamClosed
}

/** How a client's connection ended. If nothing was noted and the client did not leave, a handler's response failed. */
export const endingOf = (socket: Socket): ConnectionEnd =>
  noted.get(socket) ?? endingByPeer(socket, "client") ?? endings.internal
