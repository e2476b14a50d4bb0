/** What clients' requests came to: totals for each route since the start, and recent seconds for each pool. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import type { RouteConfig } from "../../GatewayConfig.ts"
import { labelOf } from "../config/route.ts"
import { STATUS_PREFIX } from "../durable/types.ts"
import type { CloseReason } from "../http/downstream.ts"
import { CLIENT_CLOSED, type RequestContext } from "../http/requestContext.ts"
import { Histogram } from "./histogram.ts"
import type { Traffic as Recent } from "./schemas.ts"
import { type Ending, Series } from "./series.ts"

/** The parts of a configuration that say what is counted apart. */
export interface Counted {
  readonly store?: string | undefined
  readonly routes: ReadonlyArray<RouteConfig<unknown>>
  readonly pools?: Readonly<Record<string, unknown>> | undefined
}

/** The answers with one code and cause that the gateway itself gave on one route. It is one object for as long as the route stays. */
export interface LocalResponses extends Pick<RequestContext, "route" | "pool" | "status"> {
  readonly code: string
  readonly cause: string
  readonly ending: Ending
  count: number
}

/** The responses on one route that one party cut off for one cause. */
export interface CutOffs extends Pick<RequestContext, "route" | "pool">, Pick<CloseReason, "by" | "cause"> {
  count: number
}

export class RouteTotals {
  readonly route: string
  /** It is empty where the route's requests do not wait for a pool, as on a handler's route or a durable one. */
  readonly pool: string
  /** Requests by the first digit of their status. Those that had no answer are at 0. */
  readonly byClass: Float64Array = new Float64Array(6)
  readonly ownAnswers: Map<string, LocalResponses> = new Map()
  readonly cutOffs: Map<string, CutOffs> = new Map()
  readonly toHeaders: Histogram = new Histogram()
  readonly toEnd: Histogram = new Histogram()
  bytesIn = 0
  bytesOut = 0
  cutOff = 0

  constructor(route: string, pool: string) {
    this.route = route
    this.pool = pool
  }

  recordOwn({ route, pool, status, cause = "" }: RequestContext, code: string, ending: Ending): LocalResponses {
    const key = `${code} ${cause}`
    let answers = this.ownAnswers.get(key)
    if (answers === undefined) {
      this.ownAnswers.set(key, (answers = { route, pool, status, code, cause, ending, count: 0 }))
    }
    answers.count++
    return answers
  }

  recordCutOff({ route, pool }: RequestContext, { by, cause }: CloseReason): CutOffs {
    const key = `${by} ${cause}`
    let cutOffs = this.cutOffs.get(key)
    if (cutOffs === undefined) this.cutOffs.set(key, (cutOffs = { route, pool, by, cause, count: 0 }))
    cutOffs.count++
    return cutOffs
  }

  record(visit: RequestContext, ending: Ending): void {
    const { status } = visit
    // A status above 599 is to be taken as a server's error (RFC 9110, section 15).
    const index = status === CLIENT_CLOSED && visit.aborted ? 0 : Math.min(5, (status / 100) | 0)
    this.byClass[index] = (this.byClass[index] ?? 0) + 1
    if (ending !== "refusal") {
      this.toHeaders.record(visit.headersMillis)
      this.toEnd.record(visit.totalMillis)
    }
    this.bytesIn += visit.bytesIn
    this.bytesOut += visit.bytesOut
    if (visit.aborted && index > 0) this.cutOff++
  }
}

export interface TroubleListener {
  /** Told of each request that the gateway answered itself, because it refused it or could not get an answer. */
  readonly ownAnswer: (answers: LocalResponses, now: number) => void
  readonly cutOff: (cutOffs: CutOffs, now: number) => void
}

export interface Traffic {
  /** Counts a request that is over. */
  readonly record: (visit: RequestContext) => void
  /** Sets what is counted apart, at the start and at a reload. What stays keeps its counts, and the rest is forgotten. */
  readonly configure: (config: Counted) => void
  /** The totals of each route, and last those of the requests that matched none. */
  readonly totals: () => ReadonlyArray<RouteTotals>
  /** The whole seconds that started later than `after`. */
  readonly recent: (after: number) => Recent
  readonly onTrouble: (listener: TroubleListener) => void
}

const endingOf = ({ code, status }: RequestContext): Ending => {
  if (code === undefined) return status >= 500 ? "error" : "served"
  return status === 500 || status === 502 || status === 504 ? "error" : "refusal"
}

export const makeTraffic: Effect.Effect<Traffic> = Effect.map(Clock.Clock, (clock) => {
  const unrouted = new RouteTotals("", "")
  const total = new Series()
  let routes = new Map<string, RouteTotals>()
  let pools = new Map<string, Series>()
  let listener: TroubleListener | undefined

  return {
    record(visit) {
      const { route, pool, code } = visit
      const now = clock.currentTimeMillisUnsafe()
      const ending = endingOf(visit)
      // A refusal takes no time, and would make an overloaded pool look fast.
      const latency = ending === "refusal" ? undefined : visit.headersMillis
      total.record(now, ending, latency)
      const totals = route === undefined ? unrouted : routes.get(route)
      const waitedFor = totals?.pool === "" ? "" : (pool ?? "")
      pools.get(waitedFor)?.record(now, ending, latency)
      // A request may outlast its route, and must not bring the route's series back.
      if (totals?.pool !== waitedFor) return
      totals.record(visit, ending)
      if (visit.aborted && visit.closeReason !== undefined) {
        const cutOffs = totals.recordCutOff(visit, visit.closeReason)
        listener?.cutOff(cutOffs, now)
      }
      if (code === undefined) return
      const answers = totals.recordOwn(visit, code, ending)
      listener?.ownAnswer(answers, now)
    },
    configure(config) {
      const named = config.routes.map((route) => ({
        label: labelOf(route),
        pool: route.durable ? "" : (route.pool ?? "")
      }))
      if (config.store !== undefined) named.push({ label: STATUS_PREFIX, pool: "" })
      routes = new Map(
        named.map(({ label, pool }) => {
          const kept = routes.get(label)
          return [label, kept?.pool === pool ? kept : new RouteTotals(label, pool)]
        })
      )
      pools = new Map(Object.keys(config.pools ?? {}).map((name) => [name, pools.get(name) ?? new Series()]))
    },
    totals: () => [...routes.values(), unrouted],
    recent(after) {
      const now = clock.currentTimeMillisUnsafe()
      return {
        until: (Math.floor(now / 1000) - 1) * 1000,
        total: total.read(now, after),
        pools: Array.from(pools, ([name, series]) => ({ name, points: series.read(now, after) }))
      }
    },
    onTrouble(next) {
      listener = next
    }
  }
})
