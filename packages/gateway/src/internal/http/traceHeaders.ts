/** The headers with which tracers, CDNs and load balancers identify one request. */

/**
 * A name belongs here only if its vendor defines it to hold ids, times or sampling decisions. Headers that carry an
 * application's own data, such as `uberctx-*`, or that describe the client, such as `cf-ipcountry`, do not. The one
 * exception is `baggage`, to which Sentry and Datadog add new values for every trace.
 */
const names: ReadonlySet<string> = new Set([
  // W3C
  "baggage",
  "traceparent",
  "traceresponse",
  "tracestate",
  // Tracers
  "b3",
  "elastic-apm-traceparent",
  "grpc-trace-bin",
  "newrelic",
  "ot-tracer-sampled",
  "ot-tracer-spanid",
  "ot-tracer-traceid",
  "sentry-trace",
  "sw8",
  "uber-trace-id",
  "x-dynatrace",
  "x-instana-l",
  "x-instana-s",
  "x-instana-t",
  "x-ot-span-context",
  // AWS, Azure and Google Cloud
  "amz-sdk-invocation-id",
  "amz-sdk-request",
  "request-id",
  "x-amz-cf-id",
  "x-amzn-trace-id",
  "x-appgw-trace-id",
  "x-arr-log-id",
  "x-azure-ref",
  "x-cloud-trace-context",
  "x-ms-client-request-id",
  // CDNs, hosts and proxies
  "cf-ray",
  "cf-request-id",
  "connect-time",
  "fly-request-id",
  "total-route-time",
  "x-client-trace-id",
  "x-envoy-attempt-count",
  "x-kong-request-id",
  "x-nf-request-id",
  "x-timer",
  "x-varnish",
  "x-vercel-id",
  // By convention
  "x-correlation-id",
  "x-queue-start",
  "x-request-id",
  "x-request-start",
  "x-span-id",
  "x-trace-id"
])

/** Whether a header, named in lower case, is a trace header. */
export const isTraceHeader = (name: string): boolean =>
  names.has(name) || name.startsWith("x-b3-") || name.startsWith("x-datadog-")
