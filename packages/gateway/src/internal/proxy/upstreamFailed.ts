/** The ways in which a pool fails to get a response, and the error response for each. */
import { type InjectedFault, isResilienceError, type ResilienceError } from "@seawall/core"
import { Problem } from "@seawall/core/http"
import * as Predicate from "effect/Predicate"
import { errorResponse, type ErrorResponse, outOfResources } from "../http/errorResponse.ts"
import { isShortage } from "../system/exhaustion.ts"

const reasonsByCode: ReadonlyArray<readonly [RegExp, string]> = [
  [/^ECONNREFUSED$/, "connection_refused"],
  [/^(ENOTFOUND|EAI_)/, "dns_error"],
  [/^E(HOST|NET)(UNREACH|DOWN)$|^EAFNOSUPPORT$/, "destination_ip_unroutable"],
  [/^(EACCES|EPERM)$/, "destination_ip_prohibited"],
  [/^(ETIMEDOUT|UND_ERR_CONNECT_TIMEOUT)$/, "connection_timeout"],
  [/^(ECONNRESET|EPIPE|UND_ERR_SOCKET)$/, "connection_terminated"],
  [/^UND_ERR_RES_CONTENT_LENGTH_MISMATCH$/, "http_response_incomplete"],
  [/^TRANSFER_CODING$/, "http_response_transfer_coding"],
  [/^UPGRADE$/, "http_upgrade_failed"],
  [/^UND_ERR_HEADERS_OVERFLOW$/, "http_response_header_section_size"],
  [/^ERR_SSL_.*ALERT/, "tls_alert_received"],
  [/CERT|^UNABLE_TO_|^INVALID_(CA|PURPOSE)$/, "tls_certificate_error"],
  [/^ERR_(SSL|TLS)_/, "tls_protocol_error"]
]

/**
 * A name with several addresses fails with an error for each. On a machine with no IPv6, one of them says that there is
 * no address to connect from, and another says what is wrong with the target.
 */
const codeOf = (cause: unknown): string => {
  const codes = cause instanceof AggregateError ? cause.errors.map(codeOf) : []
  const specific = codes.find((code) => code !== "EADDRNOTAVAIL" && code !== "EAFNOSUPPORT")
  return specific ?? (Predicate.hasProperty(cause, "code") && Predicate.isString(cause.code) ? cause.code : "")
}

/** What undici's parser found wrong. Its error has no code, but a fixed phrase that quotes nothing of the response. */
const parserDiagnosticOf = (cause: unknown): string | undefined =>
  cause instanceof Error && cause.name === "HTTPParserError" ? /\((.+)\)$/.exec(cause.message)?.[1] : undefined

/** An error of the gateway's own that ends a request to a target. Only its code is ever read. */
export const errorWithCode = (code: string): Error =>
  Object.assign(new Error(`The exchange failed with ${code}`), { code })

/** How far a request had got: none of it was written, or some was, or the response's body had begun. */
export type Progress = "unsent" | "sent" | "responding"

/** A request that got no usable response, or only part of one: the connection failed, or what came was not HTTP. */
export class UpstreamFailed {
  readonly _tag = "UpstreamFailed"
  /** The kind of failure, as RFC 9209 names it. Unlike the cause's message, it holds no address. */
  readonly reason: string
  readonly progress: Progress
  /** Whether the upstream was waiting for the client's upload, and so may only have given up on the client. */
  readonly awaitedClient: boolean
  /** Whether it was the gateway that lacked a descriptor, a port or memory. */
  readonly local: boolean
  /** The cause's own code, such as `ECONNRESET` or `CERT_HAS_EXPIRED`, or else empty. */
  readonly code: string
  /** That code, or else what was wrong with the response, for the operator. */
  readonly causeDetail: string | undefined

  constructor(cause: unknown, progress: Progress = "sent", awaitedClient: boolean = false) {
    this.progress = progress
    this.awaitedClient = awaitedClient
    this.code = codeOf(cause)
    this.causeDetail = this.code || parserDiagnosticOf(cause)
    this.local = isShortage(this.code)
    const reason = reasonsByCode.find(([pattern]) => pattern.test(this.code))?.[1] ?? "http_protocol_error"
    const incomplete = progress === "responding" && reason === "connection_terminated"
    this.reason = this.local ? "proxy_internal_error" : incomplete ? "http_response_incomplete" : reason
  }

  /** Whether the failure counts against the target. */
  get countsAgainstTarget(): boolean {
    return !this.local && !this.awaitedClient
  }
}

/** Why a pool has no response. */
export type Failure = ResilienceError | UpstreamFailed | InjectedFault

const proxyErrors: Readonly<Record<Exclude<Failure["_tag"], "UpstreamFailed">, string>> = {
  RateLimited: "http_request_error",
  BulkheadFull: "connection_limit_reached",
  Overloaded: "connection_limit_reached",
  CircuitOpen: "destination_unavailable",
  NoHealthyTarget: "destination_unavailable",
  TimedOut: "http_response_timeout",
  DeadlineExceeded: "http_response_timeout",
  InjectedFault: "proxy_internal_response"
}

const badGateway = (code: string, proxyError: string): ErrorResponse =>
  errorResponse(502, code, "The service could not be reached, or did not give a valid answer.", proxyError)

export const errorResponseFor = (failure: Failure): ErrorResponse => {
  if (failure._tag === "UpstreamFailed") {
    // A 503 invites the client to send the request again, which is safe only if no target has seen it.
    const neverSent = failure.local && failure.progress === "unsent"
    const error = neverSent ? outOfResources : badGateway(failure._tag, failure.reason)
    return { ...error, causeDetail: failure.causeDetail }
  }
  const proxyError = proxyErrors[failure._tag]
  return isResilienceError(failure)
    ? { ...Problem.fromError(failure), proxyError }
    : badGateway(failure._tag, proxyError)
}
