/** The export of spans. It is loaded only by a gateway that has `tracing`. */
import * as Cause from "effect/Cause"
import * as ConfigProvider from "effect/ConfigProvider"
import * as Effect from "effect/Effect"
import * as FetchHttpClient from "effect/http/FetchHttpClient"
import * as HttpClient from "effect/http/HttpClient"
import * as HttpClientError from "effect/http/HttpClientError"
import * as Logger from "effect/Logger"
import * as OtlpExporter from "effect/observability/OtlpExporter"
import * as OtlpSerialization from "effect/observability/OtlpSerialization"
import * as OtlpTracer from "effect/observability/OtlpTracer"
import type * as Scope from "effect/Scope"
import * as Tracer from "effect/Tracer"
import type { TracingConfig } from "../../GatewayConfig.ts"
import { isSdkDisabled, readResource, warnOfUnsupported } from "./otelEnvironment.ts"
import { completeSpans, withTraceContext } from "./otlpSpans.ts"

/** Without a limit, a few exports that hang would stop all later ones. */
const EXPORT_TIMEOUT = "10 seconds"

const whyNot = (cause: Cause.Cause<unknown>): string => {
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
  const discreet = Logger.make(({ cause }) => {
    const message = `Spans cannot be sent to the collector at ${url.origin}: ${whyNot(cause)}. They are dropped for a minute.`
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
    Effect.provideService(Logger.CurrentLoggers, new Set([discreet]))
  )
})
