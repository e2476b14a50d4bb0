/** W3C trace context, and the server span of each request. */
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Option from "effect/Option"
import * as References from "effect/References"
import * as Tracer from "effect/Tracer"
import { UNANSWERED, type Visit } from "../proxy/visit.ts"

/** Version 00 has exactly four fields. A later one may add more, and ff is forbidden. */
const TRACEPARENT =
  /^(?:00(?=.{53}$)|(?!00|ff)[\da-f]{2})-(?!0{32})[\da-f]{32}-(?!0{16})[\da-f]{16}-[\da-f]{2}(?:$|-[^,]*$)/

/** Takes on a caller's `traceparent`, if it is valid. */
export const continueTrace = (visit: Visit, traceparent: string): void => {
  if (!TRACEPARENT.test(traceparent)) return
  visit.traceparent = traceparent
  visit.traceId = traceparent.slice(3, 35)
  visit.continuesTrace = true
}

const parentOf = ({ traceparent }: Visit): Tracer.ExternalSpan | undefined =>
  traceparent === undefined
    ? undefined
    : Tracer.externalSpan({
        traceId: traceparent.slice(3, 35),
        spanId: traceparent.slice(36, 52),
        sampled: (parseInt(traceparent.slice(53, 55), 16) & 1) === 1
      })

export interface Spans {
  /** Starts a visit's span, which the next hop then continues. */
  readonly start: (visit: Visit, routePath: string | undefined) => void
  readonly end: (visit: Visit, span: Tracer.Span) => void
}

/** By OpenTelemetry's conventions for HTTP where they have a name. The query is left out, since it may hold secrets. */
const attributesOf = (visit: Visit): Record<string, unknown> => ({
  "http.request.method": visit.method,
  "http.response.status_code": visit.status === UNANSWERED && visit.cutOff ? undefined : visit.status,
  "url.scheme": visit.protocol,
  "url.path": visit.path,
  "server.address": visit.host.replace(/:\d*$/, "") || undefined,
  "client.address": visit.client,
  "network.peer.address": visit.peer,
  "error.type": visit.status >= 500 ? (visit.code ?? String(visit.status)) : undefined,
  "seawall.request_id": visit.requestId,
  "seawall.pool": visit.pool,
  "seawall.target": visit.target,
  "seawall.attempts": visit.attempts || undefined,
  "seawall.code": visit.code,
  "seawall.cache": visit.cache,
  "seawall.cut_off": visit.cutOff || undefined
})

/** The way to make spans, unless the context has only Effect's default tracer, which exports nothing. */
export const currentSpans: Effect.Effect<Spans | undefined> = Effect.gen(function* () {
  const tracer = yield* Tracer.Tracer
  if (tracer === Tracer.nativeTracer || !(yield* References.TracerEnabled)) return undefined
  const clock = yield* Clock.Clock
  return {
    start(visit, routePath) {
      const parent = parentOf(visit)
      const span = tracer.span({
        name: routePath === undefined ? visit.method : `${visit.method} ${routePath}`,
        parent: Option.fromUndefinedOr(parent),
        annotations: Context.empty(),
        links: [],
        startTime: clock.currentTimeNanosUnsafe(),
        kind: "server",
        root: parent === undefined,
        sampled: parent?.sampled ?? true
      })
      if (routePath !== undefined) span.attribute("http.route", routePath)
      visit.span = span
      visit.traceId = span.traceId
      visit.traceparent = `00-${span.traceId}-${span.spanId}-${span.sampled ? "01" : "00"}`
    },
    end(visit, span) {
      if (span.sampled) {
        for (const [key, value] of Object.entries(attributesOf(visit))) {
          if (value !== undefined) span.attribute(key, value)
        }
      }
      const exit = visit.status >= 500 ? Exit.fail(visit.code ?? `The answer was ${visit.status}`) : Exit.void
      span.end(clock.currentTimeNanosUnsafe(), exit)
    }
  }
})
