import * as Predicate from "effect/Predicate"

const byCode: ReadonlyArray<readonly [RegExp, string]> = [
  [/^ECONNREFUSED$/, "connection_refused"],
  [/^(ENOTFOUND|EAI_)/, "dns_error"],
  [/^(EHOSTUNREACH|ENETUNREACH)$/, "destination_ip_unroutable"],
  [/^(ETIMEDOUT|UND_ERR_CONNECT_TIMEOUT)$/, "connection_timeout"],
  [/^(ECONNRESET|EPIPE|UND_ERR_SOCKET)$/, "connection_terminated"],
  [/^TRANSFER_CODING$/, "http_response_transfer_coding"],
  [/^UPGRADE$/, "http_upgrade_failed"],
  [/^UND_ERR_HEADERS_OVERFLOW$/, "http_response_header_section_size"],
  [/^ERR_SSL_.*ALERT/, "tls_alert_received"],
  [/CERT|^UNABLE_TO_|^INVALID_(CA|PURPOSE)$/, "tls_certificate_error"],
  [/^ERR_(SSL|TLS)_/, "tls_protocol_error"]
]

/** An attempt that got no usable answer: the connection failed, or what came back was not HTTP. */
export class UpstreamFailed {
  readonly _tag = "UpstreamFailed"
  /** The kind of failure, as RFC 9209 names it. Unlike the cause's message, it holds no address. */
  readonly reason: string
  /** Whether the upstream was waiting for the client's upload, and so may only have given up on the client. */
  readonly awaitedClient: boolean
  /** The cause's own code, such as `ECONNRESET` or `CERT_HAS_EXPIRED`, or else empty. */
  readonly code: string

  constructor(cause: unknown, awaitedClient: boolean = false) {
    this.awaitedClient = awaitedClient
    this.code = Predicate.hasProperty(cause, "code") ? String(cause.code) : ""
    this.reason = byCode.find(([pattern]) => pattern.test(this.code))?.[1] ?? "http_protocol_error"
  }
}
