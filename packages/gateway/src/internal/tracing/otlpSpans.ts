/** Fills in what Effect's OTLP tracer leaves out of a span, and takes out what the HTTP conventions do not want. */
import * as Context from "effect/Context"
import type * as OtlpTracer from "effect/observability/OtlpTracer"
import * as Option from "effect/Option"
import * as Tracer from "effect/Tracer"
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
export const withTraceContext = (tracer: Tracer.Tracer): Tracer.Tracer =>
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

export const completeSpans = ({ resourceSpans }: OtlpTracer.TraceData): OtlpTracer.TraceData => ({
  resourceSpans: resourceSpans.map((resource) => ({
    ...resource,
    scopeSpans: resource.scopeSpans.map((scope) => ({ ...scope, spans: scope.spans.map(complete) }))
  }))
})
