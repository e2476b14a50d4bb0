/** Exports spans over OTLP. This file is loaded only by a gateway that has `tracing`. */
import * as Cause from "effect/Cause"
import * as ConfigProvider from "effect/ConfigProvider"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as FetchHttpClient from "effect/http/FetchHttpClient"
import * as HttpClient from "effect/http/HttpClient"
import * as HttpClientError from "effect/http/HttpClientError"
import * as Logger from "effect/Logger"
import * as OtlpExporter from "effect/observability/OtlpExporter"
import * as OtlpSerialization from "effect/observability/OtlpSerialization"
import * as OtlpTracer from "effect/observability/OtlpTracer"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import * as Tracer from "effect/Tracer"
import type { TracingConfig } from "../../GatewayConfig.ts"
import { isSdkDisabled, readResource, warnOfUnsupported } from "./otelEnvironment.ts"
import { CallerContext } from "./spans.ts"

/** Attributes are all that reaches the encoder, so these two carry the span's `flags` and `traceState` that far. */
const FLAGS = "seawall.otlp.flags"
const TRACE_STATE = "seawall.otlp.trace_state"

/** Bits of OTLP's `flags`, whose low byte is W3C's. Only a sampled span is exported. */
const SAMPLED = 0x1
const HAS_IS_REMOTE = 0x100
const IS_REMOTE = 0x200

const callerOf = (span: Tracer.AnySpan | undefined): CallerContext["Service"] | undefined =>
  span?._tag === "Span"
    ? callerOf(Option.getOrUndefined(span.parent))
    : span && Context.getOrUndefined(span.annotations, CallerContext)

/** Marks each span with the trace context of the request that it belongs to, for `completeSpans`. */
const withTraceContext = (tracer: Tracer.Tracer): Tracer.Tracer =>
  Tracer.make({
    span(options) {
      const span = tracer.span(options)
      if (!span.sampled) return span
      const parent = Option.getOrUndefined(options.parent)
      const { flags = 0, tracestate } = callerOf(parent) ?? {}
      span.attribute(FLAGS, flags | SAMPLED | HAS_IS_REMOTE | (parent?._tag === "ExternalSpan" ? IS_REMOTE : 0))
      if (tracestate) span.attribute(TRACE_STATE, tracestate)
      return span
    }
  })

type Span = OtlpTracer.ScopeSpan["spans"][number]

/** Fills in what Effect's OTLP tracer leaves out of a span, and takes out what the HTTP conventions do not want. */
const complete = (span: Span): Span & { readonly flags: unknown; readonly traceState: unknown } => {
  const valueOf = (name: string) => span.attributes.find(({ key }) => key === name)?.value
  // Effect reports a failure as an exception with a stack, but a request that failed has thrown nothing.
  const isRequest = valueOf("seawall.request_id") !== undefined
  const repeatsStatusCode = isRequest && /^\d+$/.test(span.status.message ?? "")
  return {
    ...span,
    flags: valueOf(FLAGS)?.intValue,
    traceState: valueOf(TRACE_STATE)?.stringValue,
    attributes: span.attributes.filter(({ key }) => key !== FLAGS && key !== TRACE_STATE),
    events: isRequest ? span.events.filter(({ name }) => name !== "exception") : span.events,
    status: repeatsStatusCode ? { code: span.status.code } : span.status
  }
}

const completeSpans = ({ resourceSpans }: OtlpTracer.TraceData): OtlpTracer.TraceData => ({
  resourceSpans: resourceSpans.map((resource) => ({
    ...resource,
    scopeSpans: resource.scopeSpans.map((scope) => ({ ...scope, spans: scope.spans.map(complete) }))
  }))
})

/** Without a limit, a few exports that hang would stop all later ones. */
const EXPORT_TIMEOUT = "10 seconds"

const describeExportFailure = (cause: Cause.Cause<unknown>): string => {
  const error = Cause.squash(cause)
  if (!HttpClientError.isHttpClientError(error)) return "it did not answer in time"
  return error.response === undefined ? "it cannot be reached" : `it answered ${error.response.status}`
}

/** Makes a tracer that sends its spans to a collector, and sends the last of them when the scope closes. */
export const makeOtlpTracer = Effect.fnUntraced(function* (
  config: TracingConfig
): Effect.fn.Return<Tracer.Tracer, never, Scope.Scope> {
  if (yield* isSdkDisabled) {
    yield* Effect.logInfo("OTEL_SDK_DISABLED is true, so no spans are made or sent.")
    return Tracer.nativeTracer
  }
  yield* warnOfUnsupported(config)
  const resource = yield* readResource
  const url = new URL(config.url)
  if (url.pathname === "/") url.pathname = "/v1/traces"
  const fork = Effect.runForkWith(yield* Effect.context<never>())
  // The exporter's own warning has the whole URL, whose path or query may hold a key.
  const redactingLogger = Logger.make(({ cause }) => {
    const message = `Spans cannot be sent to the collector at ${url.origin}: ${describeExportFailure(cause)}. They are dropped for a minute.`
    if (cause.reasons.length > 0) fork(Effect.logWarning(message))
  })
  const client = HttpClient.transformResponse(
    yield* Effect.provide(HttpClient.HttpClient, FetchHttpClient.layer),
    (response) => Effect.timeoutOrElse(response, { duration: EXPORT_TIMEOUT, orElse: () => Effect.die("timeout") })
  )
  const encoding = yield* Effect.provide(
    OtlpSerialization.OtlpSerialization,
    config.encoding === "json" ? OtlpSerialization.layerJson : OtlpSerialization.layerProtobuf
  )
  return yield* OtlpTracer.make({
    url: url.href,
    headers: config.headers,
    resource: { ...resource, serviceName: config.serviceName ?? resource.serviceName ?? "seawall" },
    sampler: { ratio: config.sampleRatio ?? 1 },
    exportInterval: "1 second",
    maxQueueSize: 10_000,
    shutdownTimeout: "2 seconds"
  }).pipe(
    Effect.map(withTraceContext),
    Effect.provide(OtlpExporter.layerFlusher),
    Effect.provideService(OtlpSerialization.OtlpSerialization, {
      ...encoding,
      traces: (data) => encoding.traces(completeSpans(data))
    }),
    // The tracer would read the environment again, and die of a malformed variable.
    Effect.provideService(ConfigProvider.ConfigProvider, ConfigProvider.fromUnknown({})),
    Effect.provideService(HttpClient.HttpClient, client),
    Effect.provideService(Logger.CurrentLoggers, new Set([redactingLogger]))
  )
})
