import type { Duplex } from "node:stream"

/** Who closed a request before its response was whole, or closed a tunnel, and why. */
export interface CloseReason {
  readonly by: "client" | "upstream" | "gateway"
  /** One of a fixed set of names, which are RFC 9209's where it has one. */
  readonly cause: string
  /** The system's error code, the parser's diagnostic, or the code of the gateway's own error response. */
  readonly causeDetail?: string | undefined
}

export const closeReasons = {
  clientClosed: { by: "client", cause: "connection_closed" },
  upstreamClosed: { by: "upstream", cause: "connection_closed" },
  upstreamSilent: { by: "gateway", cause: "connection_read_timeout" },
  clientNotReading: { by: "gateway", cause: "client_read_timeout" },
  tunnelIdle: { by: "gateway", cause: "idle_timeout" },
  badPipelining: { by: "gateway", cause: "http_request_error" },
  shutdown: { by: "gateway", cause: "shutdown" },
  internal: { by: "gateway", cause: "proxy_internal_error" }
} as const satisfies Record<string, CloseReason>

/** The reason, if it is the other side of a stream that has closed or broken it. */
export const closedByPeer = (stream: Duplex, by: "client" | "upstream"): CloseReason | undefined => {
  const { code = "" }: Partial<NodeJS.ErrnoException> = stream.errored ?? {}
  if (/^(ECONNRESET|EPIPE|ETIMEDOUT|E(HOST|NET)UNREACH|ERR_SSL_.*)$/.test(code)) {
    return { by, cause: "connection_terminated", causeDetail: code }
  }
  if (!stream.readableEnded) return undefined
  return by === "client" ? closeReasons.clientClosed : closeReasons.upstreamClosed
}
