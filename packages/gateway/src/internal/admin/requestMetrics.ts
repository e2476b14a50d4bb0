/** Counts clients' requests: totals for each route since the start, and recent seconds for each pool. */
import type * as Clock from "effect/Clock"
import type { Config } from "../../GatewayConfig.ts"
import { labelOf } from "../config/route.ts"
import { STATUS_PREFIX } from "../durable/types.ts"
import type { CloseReason } from "../http/downstream.ts"
import { CLIENT_CLOSED, type RequestContext } from "../http/requestContext.ts"
import type { EventInput, EventLog } from "./eventLog.ts"
import { fromAbort, fromLocalError } from "./eventMessages.ts"
import { Histogram, type Labels } from "./prometheus.ts"
import type { Traffic } from "./schemas.ts"
import { type RequestOutcome, TrafficSeries } from "./series.ts"

/** Counts the requests on one route that failed in one way. Under overload every request does, so `event` is made once. */
interface FailureCounter {
  readonly labels: Labels
  readonly event: EventInput
  count: number
}

export class RouteTotals {
  readonly route: string
  /** Empty if the route's requests do not wait for a pool, as on a handler's route or a durable route. */
  readonly pool: string
  /** Requests by the first digit of their status. Index 0 counts those that got no response. */
  readonly byClass: Float64Array = new Float64Array(6)
  /** The gateway's own error responses, by code and cause. */
  readonly localErrors: Map<string, FailureCounter> = new Map()
  readonly aborts: Map<string, FailureCounter> = new Map()
  readonly toHeaders: Histogram = new Histogram()
  readonly toEnd: Histogram = new Histogram()
  bytesIn = 0
  bytesOut = 0
  /** Responses that began and were then aborted. */
  abortedResponses = 0

  constructor(route: string, pool: string) {
    this.route = route
    this.pool = pool
  }

  recordLocalError(context: RequestContext, code: string, outcome: RequestOutcome): EventInput {
    const { cause = "" } = context
    const key = `${code} ${cause}`
    let counter = this.localErrors.get(key)
    if (counter === undefined) {
      counter = { labels: { code, cause }, event: fromLocalError(context, outcome === "rejected"), count: 0 }
      this.localErrors.set(key, counter)
    }
    counter.count++
    return counter.event
  }

  recordAbort(context: RequestContext, reason: CloseReason): EventInput {
    const key = `${reason.by} ${reason.cause}`
    let counter = this.aborts.get(key)
    if (counter === undefined) {
      counter = { labels: { ended_by: reason.by, cause: reason.cause }, event: fromAbort(context, reason), count: 0 }
      this.aborts.set(key, counter)
    }
    counter.count++
    return counter.event
  }

  record(context: RequestContext, outcome: RequestOutcome): void {
    const { status } = context
    // A status above 599 counts as a server error (RFC 9110, section 15).
    const index = status === CLIENT_CLOSED && context.aborted ? 0 : Math.min(5, (status / 100) | 0)
    this.byClass[index] = (this.byClass[index] ?? 0) + 1
    if (outcome !== "rejected") {
      this.toHeaders.record(context.headersMillis)
      this.toEnd.record(context.totalMillis)
    }
    this.bytesIn += context.bytesIn
    this.bytesOut += context.bytesOut
    if (context.aborted && index > 0) this.abortedResponses++
  }
}

export interface RequestMetrics {
  /** Counts a request that has ended, and adds an event to the log if it failed. */
  readonly record: (context: RequestContext) => void
  /** Sets the routes and pools to count. Those that stay through a reload keep their counts, and the rest are dropped. */
  readonly configure: (config: Config) => void
  /** The totals of each route, and last those of the requests that matched none. */
  readonly totals: () => ReadonlyArray<RouteTotals>
  /** The whole seconds that started later than `after`. */
  readonly recent: (after: number) => Traffic
}

const outcomeOf = ({ code, status }: RequestContext): RequestOutcome => {
  if (code === undefined) return status >= 500 ? "error" : "served"
  return status === 500 || status === 502 || status === 504 ? "error" : "rejected"
}

export const makeRequestMetrics = (clock: Clock.Clock, log: EventLog): RequestMetrics => {
  const unrouted = new RouteTotals("", "")
  const total = new TrafficSeries()
  let routes = new Map<string, RouteTotals>()
  let pools = new Map<string, TrafficSeries>()

  return {
    record(context) {
      const { route, pool, code, aborted, closeReason } = context
      const now = clock.currentTimeMillisUnsafe()
      const outcome = outcomeOf(context)
      // A rejection takes no time, so its latency would make an overloaded pool look fast.
      const latency = outcome === "rejected" ? undefined : context.headersMillis
      total.record(now, outcome, latency)
      const totals = route === undefined ? unrouted : routes.get(route)
      const awaitedPool = totals?.pool === "" ? "" : (pool ?? "")
      pools.get(awaitedPool)?.record(now, outcome, latency)
      // A request may outlast its route, and must not bring the route's metrics back.
      if (totals?.pool !== awaitedPool) return
      totals.record(context, outcome)
      if (aborted && closeReason !== undefined) log.add(totals.recordAbort(context, closeReason), now)
      if (code !== undefined) log.add(totals.recordLocalError(context, code, outcome), now)
    },
    configure(config) {
      const keep = (label: string, pool: string): [string, RouteTotals] => {
        const existing = routes.get(label)
        return [label, existing?.pool === pool ? existing : new RouteTotals(label, pool)]
      }
      const next = config.routes.map((route) => keep(labelOf(route), route.durable ? "" : (route.pool ?? "")))
      if (config.store !== undefined) next.push(keep(STATUS_PREFIX, ""))
      routes = new Map(next)
      pools = new Map(Object.keys(config.pools ?? {}).map((name) => [name, pools.get(name) ?? new TrafficSeries()]))
    },
    totals: () => [...routes.values(), unrouted],
    recent(after) {
      const now = clock.currentTimeMillisUnsafe()
      return {
        until: (Math.floor(now / 1000) - 1) * 1000,
        total: total.read(now, after),
        pools: Array.from(pools, ([name, series]) => ({ name, points: series.read(now, after) }))
      }
    }
  }
}
