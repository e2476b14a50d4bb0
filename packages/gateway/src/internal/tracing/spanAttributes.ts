/** A server span's attributes, by OpenTelemetry's semantic conventions for HTTP where they have a name. */
import type { CloseReason } from "../http/closeReason.ts"
import type { Downstream } from "../http/downstream.ts"
import { CLIENT_CLOSED, type RequestContext } from "../http/requestContext.ts"
import { isAuthority } from "../http/requestTarget.ts"

/** Those that are undefined are left out. */
export type Attributes = Readonly<Record<string, string | number | boolean | undefined>>

/** A parameter's name and a value. A lone word, or base64 with its padding, does not match: it may be a token. */
const PARAMETER = /^([a-z_$][\w.[\]-]{0,39})=[^=]/i

const MAX_PARAMETERS = 32

const MAX_USER_AGENT = 512

/** The query with only its parameters' names left, since a secret can travel under any name. */
const redactedQuery = (url: string): string | undefined =>
  /^[^?#]*\?([^#]+)/
    .exec(url)?.[1]
    ?.split("&", MAX_PARAMETERS)
    .map((parameter) => PARAMETER.exec(parameter)?.[1])
    .map((name) => (name === undefined ? "REDACTED" : `${name}=REDACTED`))
    .join("&")

/** What a trusted proxy says that the client asked for. The first entry is that of the proxy nearest the client. */
const forwarded = (
  { trusted }: RequestContext,
  { headers }: Downstream,
  part: "host" | "proto"
): string | undefined => {
  if (!trusted) return undefined
  const [element = ""] = (headers.forwarded ?? "").split(",")
  const [listed = ""] = String(headers[`x-forwarded-${part}`] ?? "").split(",")
  return (listed || new RegExp(`(?:^|;)\\s*${part}="?([^";]*)`, "i").exec(element)?.[1])?.trim()
}

const originOf = (context: RequestContext, downstream: Downstream): Attributes => {
  const proto = forwarded(context, downstream, "proto")?.toLowerCase()
  const scheme = proto === "http" || proto === "https" ? proto : context.protocol
  const host = forwarded(context, downstream, "host") ?? ""
  const [, address, port] = /^\[?(.+?)\]?(?::(\d*))?$/.exec(isAuthority(host) ? host : context.host) ?? []
  return {
    "url.scheme": scheme,
    "server.address": address,
    "server.port": address && (port ? Number(port) : scheme === "https" ? 443 : 80)
  }
}

/** What is known when the span starts. `method` is the request's own, or `_OTHER`. */
export const requestAttributes = (context: RequestContext, downstream: Downstream, method: string): Attributes => ({
  "http.request.method": method,
  "http.request.method_original": method === context.method ? undefined : context.method,
  ...originOf(context, downstream),
  "url.path": context.path,
  "url.query": redactedQuery(downstream.requestTarget),
  "client.address": context.client || undefined,
  "network.peer.address": context.peer || undefined,
  "network.peer.port": downstream.peer.port,
  "network.protocol.version": downstream.httpVersion,
  "user_agent.original": downstream.headers["user-agent"]?.slice(0, MAX_USER_AGENT),
  "seawall.request_id": context.requestId
})

/** Whether a client left, stopped reading or broke a limit. Like a 4xx, that is no error of a server. */
const isClientsDoing = ({ by, cause }: CloseReason): boolean =>
  by === "client" || cause === "client_read_timeout" || cause === "http_request_error"

/** The `error.type` of a request that got a 5xx, or whose response was cut off. */
export const errorTypeOf = ({ status, code, aborted, closeReason }: RequestContext): string | undefined => {
  if (status >= 500) return code ?? String(status)
  return aborted && closeReason !== undefined && !isClientsDoing(closeReason) ? closeReason.cause : undefined
}

export const responseAttributes = (context: RequestContext): Attributes => ({
  "http.response.status_code": context.status === CLIENT_CLOSED && context.aborted ? undefined : context.status,
  "error.type": errorTypeOf(context),
  "seawall.pool": context.pool,
  "seawall.target": context.target,
  "seawall.attempts": context.attempts || undefined,
  "seawall.code": context.code,
  "seawall.cause": context.cause ?? context.closeReason?.cause,
  "seawall.cause_detail": context.cause === undefined ? context.closeReason?.causeDetail : context.causeDetail,
  "seawall.ended_by": context.closeReason?.by,
  "seawall.cache": context.cache,
  "seawall.cut_off": context.aborted || undefined
})
