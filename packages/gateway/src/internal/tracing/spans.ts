/** W3C trace context, and the server span of each request. */
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Option from "effect/Option"
import * as References from "effect/References"
import * as Tracer from "effect/Tracer"
import type { CloseReason, Downstream } from "../http/downstream.ts"
import { CLIENT_CLOSED, type RequestContext } from "../http/requestContext.ts"
import { isAuthority } from "../http/requestTarget.ts"
import { readKnownMethods } from "./otelEnvironment.ts"

/** A span's attributes, named by OpenTelemetry's conventions for HTTP where they can be. Undefined ones are left out. */
type Attributes = Readonly<Record<string, string | number | boolean | undefined>>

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

/** The host or scheme that the proxies say the client requested. The first entry is that of the proxy nearest the client. */
const forwardedValue = ({ headers }: Downstream, part: "host" | "proto"): string | undefined => {
  const [element = ""] = (headers.forwarded ?? "").split(",")
  const [listed = ""] = String(headers[`x-forwarded-${part}`] ?? "").split(",")
  return (listed || new RegExp(`(?:^|;)\\s*${part}="?([^";]*)`, "i").exec(element)?.[1])?.trim()
}

const originOf = (context: RequestContext, downstream: Downstream): Attributes => {
  const proto = context.trusted ? forwardedValue(downstream, "proto")?.toLowerCase() : undefined
  const scheme = proto === "http" || proto === "https" ? proto : context.protocol
  const host = context.trusted ? (forwardedValue(downstream, "host") ?? "") : ""
  const [, address, port] = /^\[?(.+?)\]?(?::(\d*))?$/.exec(isAuthority(host) ? host : context.host) ?? []
  return {
    "url.scheme": scheme,
    "server.address": address,
    "server.port": address && (port ? Number(port) : scheme === "https" ? 443 : 80)
  }
}

/** What is known when the span starts. `method` is the request's own, or `_OTHER`. */
const requestAttributes = (context: RequestContext, downstream: Downstream, method: string): Attributes => ({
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
const isCausedByClient = ({ by, cause }: CloseReason): boolean =>
  by === "client" || cause === "client_read_timeout" || cause === "http_request_error"

/** The `error.type` of a request that got a 5xx, or whose response was aborted. */
const errorTypeOf = ({ status, code, aborted, closeReason }: RequestContext): string | undefined => {
  if (status >= 500) return code ?? String(status)
  return aborted && closeReason !== undefined && !isCausedByClient(closeReason) ? closeReason.cause : undefined
}

const responseAttributes = (context: RequestContext): Attributes => ({
  "http.response.status_code": context.status === CLIENT_CLOSED && context.aborted ? undefined : context.status,
  "error.type": errorTypeOf(context),
  "seawall.pool": context.pool,
  "seawall.target": context.target,
  "seawall.attempts": context.attempts || undefined,
  "seawall.code": context.code,
  "seawall.cause": context.explanation?.cause,
  "seawall.cause_detail": context.explanation?.causeDetail,
  "seawall.ended_by": context.closeReason?.by,
  "seawall.cache": context.cache,
  "seawall.cut_off": context.aborted || undefined
})

/** Version 00 has exactly four fields. A later one may add more, and ff is forbidden. */
const TRACEPARENT =
  /^(?:00(?=.{53}$)|(?!00|ff)[\da-f]{2})-(?!0{32})[\da-f]{32}-(?!0{16})[\da-f]{16}-[\da-f]{2}(?:$|-[^,]*$)/

/** Continues a caller's `traceparent`, if it is valid. */
export const continueTrace = (context: RequestContext, traceparent: string): void => {
  if (!TRACEPARENT.test(traceparent)) return
  context.traceparent = traceparent
  context.traceId = traceparent.slice(3, 35)
  context.continuesTrace = true
}

const SAMPLED = 1

/** The parts of a caller's trace context for which Effect's spans have no field. It annotates the caller's span. */
export class CallerContext extends Context.Service<
  CallerContext,
  { readonly flags: number; readonly tracestate: string | undefined }
>()("seawall/gateway/CallerContext") {}

const flagsIn = (traceparent: string | undefined): number =>
  traceparent === undefined ? 0 : parseInt(traceparent.slice(53, 55), 16)

const parentOf = ({ traceparent }: RequestContext, tracestate: string | undefined): Tracer.ExternalSpan | undefined => {
  if (traceparent === undefined) return undefined
  const flags = flagsIn(traceparent)
  return Tracer.externalSpan({
    traceId: traceparent.slice(3, 35),
    spanId: traceparent.slice(36, 52),
    sampled: (flags & SAMPLED) !== 0,
    annotations: Context.make(CallerContext, { flags, tracestate })
  })
}

/** The `traceparent` for the next hop. Of the caller's flags, only `sampled` is the span's to decide. */
const traceparentOf = ({ traceId, spanId, sampled }: Tracer.Span, incoming: string | undefined): string => {
  const flags = (flagsIn(incoming) & ~SAMPLED) | (sampled ? SAMPLED : 0)
  return `00-${traceId}-${spanId}-${flags.toString(16).padStart(2, "0")}`
}

export interface ServerSpans {
  /** Starts a request's span, which the next hop then continues. */
  readonly start: (context: RequestContext, routePath: string | undefined, downstream: Downstream) => void
  readonly end: (context: RequestContext, span: Tracer.Span) => void
}

/** The methods that the conventions know. Any other is `_OTHER`, so that clients cannot multiply the names of spans. */
const defaultMethods = ["CONNECT", "DELETE", "GET", "HEAD", "OPTIONS", "PATCH", "POST", "PUT", "QUERY", "TRACE"]

const setAttributes = (span: Tracer.Span, attributes: Attributes): void => {
  for (const [key, value] of Object.entries(attributes)) {
    if (value !== undefined) span.attribute(key, value)
  }
}

/** Makes server spans. It is undefined if the context has only Effect's default tracer, which exports nothing. */
export const serverSpans: Effect.Effect<ServerSpans | undefined> = Effect.gen(function* () {
  const tracer = yield* Tracer.Tracer
  if (tracer === Tracer.nativeTracer || !(yield* References.TracerEnabled)) return undefined
  const clock = yield* Clock.Clock
  const knownMethods = new Set((yield* readKnownMethods) ?? defaultMethods)
  return {
    start(context, routePath, downstream) {
      const parent = parentOf(context, downstream.headers["tracestate"]?.toString())
      const known = knownMethods.has(context.method)
      const verb = known ? context.method : "HTTP"
      const span = tracer.span({
        name: routePath === undefined ? verb : `${verb} ${routePath}`,
        parent: Option.fromUndefinedOr(parent),
        annotations: Context.empty(),
        links: [],
        startTime: clock.currentTimeNanosUnsafe(),
        kind: "server",
        root: parent === undefined,
        sampled: parent?.sampled ?? true
      })
      if (routePath !== undefined) span.attribute("http.route", routePath)
      if (span.sampled) setAttributes(span, requestAttributes(context, downstream, known ? context.method : "_OTHER"))
      context.span = span
      context.traceId = span.traceId
      context.traceparent = traceparentOf(span, context.traceparent)
    },
    end(context, span) {
      if (span.sampled) setAttributes(span, responseAttributes(context))
      const errorType = errorTypeOf(context)
      span.end(clock.currentTimeNanosUnsafe(), errorType === undefined ? Exit.void : Exit.fail(errorType))
    }
  }
})
