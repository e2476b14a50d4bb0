/** The gateway's `/metrics`. Every label's values come from the configuration or from a fixed set, and none from a request. */
import * as Effect from "effect/Effect"
import type { PoolStatus, TargetStatus } from "../../Gateway.ts"
import type { Backlog } from "../durable/types.ts"
import type { ListenerStats } from "../listener/listen.ts"
import type { Activity, AdminSources, ReloadStats } from "./activity.ts"
import { Exposition, type Labels, type Sample } from "./prometheus.ts"
import type { RouteTotals } from "./requestMetrics.ts"

const own = (name: string): string => `seawall_gateway_${name}`

const STATUS_CLASSES = ["none", "1xx", "2xx", "3xx", "4xx", "5xx"]

const samplesOf = (counters: RouteTotals["aborts"]): ReadonlyArray<Sample> =>
  Array.from(counters.values(), ({ labels, count }) => [labels, count])

const samplesByCode = ({ localErrors }: RouteTotals): ReadonlyArray<Sample> => {
  const counts = new Map<string, number>()
  for (const [{ code = "" }, count] of samplesOf(localErrors)) counts.set(code, (counts.get(code) ?? 0) + count)
  return Array.from(counts, ([code, count]) => [{ code }, count])
}

const addRoutes = (out: Exposition, routes: ReadonlyArray<RouteTotals>): void => {
  const each = <A>(read: (totals: RouteTotals) => A): ReadonlyArray<readonly [Labels, A]> =>
    routes.map((totals) => [{ route: totals.route, pool: totals.pool }, read(totals)])
  /** For a metric that has several samples for each route, with further labels. */
  const eachOf = (read: (totals: RouteTotals) => ReadonlyArray<Sample>) =>
    each(read).flatMap(([route, samples]) => samples.map(([labels, value]): Sample => [{ ...route, ...labels }, value]))

  const classes = eachOf(({ byClass }) => STATUS_CLASSES.map((status, index) => [{ status }, byClass[index] ?? 0]))
  const codes = eachOf(samplesByCode)
  const errorCauses = eachOf(({ localErrors }) => samplesOf(localErrors))
  const abortCauses = eachOf(({ aborts }) => samplesOf(aborts))
  const headersHelp = "Time until the answer began, for requests that were let in"
  const toHeaders = each((totals) => totals.toHeaders)
  const toEnd = each((totals) => totals.toEnd)
  const aborted = each((totals) => totals.abortedResponses)
  const bytesIn = each((totals) => totals.bytesIn)
  const bytesOut = each((totals) => totals.bytesOut)
  out.counter(own("requests_total"), "Requests that have ended, by the class of their status", classes)
  out.counter(own("refusals_total"), "Requests that the gateway answered with an error of its own, by its code", codes)
  out.counter(own("responses_cut_off_total"), "Answers whose connection closed before their end", aborted)
  out.counter(own("refusal_causes_total"), "The gateway's own errors, by code and cause", errorCauses)
  out.counter(own("cut_off_causes_total"), "Requests that were cut off, by who ended them and why", abortCauses)
  out.histogram(own("response_headers_seconds"), headersHelp, toHeaders)
  out.histogram(own("request_duration_seconds"), "Time until the answer ended, for requests that were let in", toEnd)
  out.counter(own("received_bytes_total"), "Bytes from clients, counted as each request ends", bytesIn)
  out.counter(own("sent_bytes_total"), "Bytes to clients, counted as each request ends", bytesOut)
}

const addTargets = (out: Exposition, pools: ReadonlyArray<PoolStatus>): void => {
  const each = (read: (target: TargetStatus) => number): ReadonlyArray<Sample> =>
    pools.flatMap(({ name, targets }) => targets.map((it): Sample => [{ pool: name, target: it.id }, read(it)]))
  const up = each(({ status }) => Number(status === "healthy" || status === "degraded"))
  const active = each(({ load }) => load)
  const attempts = each(({ attempts }) => attempts)
  const failures = each(({ failures }) => failures)
  const causes = pools.flatMap(({ name: pool, targets }) =>
    targets.flatMap(({ id: target, failureCauses }) =>
      Object.entries(failureCauses).map(([cause, count]): Sample => [{ pool, target, cause }, count])
    )
  )
  out.gauge(own("target_up"), "Whether a target is neither unhealthy nor ejected", up)
  out.gauge(own("target_active"), "Attempts that a target is running", active)
  out.counter(own("target_attempts_total"), "Attempts sent to a target", attempts)
  out.counter(own("target_failures_total"), "Attempts that a target failed", failures)
  out.counter(own("target_failure_causes_total"), "Attempts that a target failed, by cause", causes)
}

const addListener = (out: Exposition, stats: ListenerStats): void => {
  const rejected = Object.entries(stats.rejections).map(([code, count]): Sample => [{ code }, count])
  out.gauge(own("connections"), "Clients' connections that are open", stats.connections)
  out.gauge(own("websockets"), "Those of the open connections that are WebSockets", stats.tunnels)
  out.counter(own("connections_accepted_total"), "Clients' connections accepted", stats.accepted)
  out.counter(own("listener_refusals_total"), "Connections and requests that the listener refused, by code", rejected)
}

const addReloads = (out: Exposition, reloads: Readonly<ReloadStats>): void => {
  const loadedAt = reloads.lastSuccessAt / 1000
  out.counter(own("reloads_total"), "Reloads by outcome", [
    [{ outcome: "success" }, reloads.succeeded],
    [{ outcome: "failure" }, reloads.failed]
  ])
  out.gauge(own("last_reload_successful"), "Whether the latest reload worked", Number(reloads.lastSucceeded))
  out.gauge(own("last_reload_success_timestamp_seconds"), "When the running settings were loaded", loadedAt)
}

const addBacklog = (out: Exposition, { routes }: Backlog): void => {
  const pending = routes.map(({ route, pending }): Sample => [{ route }, pending])
  const limits = routes.map(({ route, maxBacklog }): Sample => [{ route }, maxBacklog])
  out.gauge(own("durable_backlog"), "Durable requests that are still to be delivered", pending)
  out.gauge(own("durable_backlog_limit"), "The most durable requests that may wait", limits)
}

// These have the same names as in Prometheus's own clients, so that stock dashboards and alerts work.
const addProcess = (out: Exposition): void => {
  const { user, system } = process.cpuUsage()
  const { rss, heapUsed } = process.memoryUsage()
  const busy = performance.eventLoopUtilization().active
  out.counter("process_cpu_seconds_total", "User and system CPU time", (user + system) / 1e6)
  out.gauge("process_resident_memory_bytes", "Resident memory", rss)
  out.gauge("process_start_time_seconds", "When the process started", performance.timeOrigin / 1000)
  out.gauge("nodejs_heap_size_used_bytes", "JavaScript heap in use", heapUsed)
  out.counter("nodejs_eventloop_active_seconds_total", "Time that the event loop was busy", busy / 1000)
}

/** Renders everything in Effect's registry, which has the policies' metrics, and then the gateway's own. */
export const scrape = Effect.fnUntraced(function* (
  sources: AdminSources,
  activity: Activity
): Effect.fn.Return<string> {
  const out = new Exposition(yield* Effect.context<never>())
  const listener = sources.listenerStats()
  addRoutes(out, activity.requests.totals())
  addTargets(out, yield* Effect.forEach(sources.pools.all(), (pool) => pool.status))
  if (listener !== undefined) addListener(out, listener)
  addReloads(out, activity.reloads)
  if (sources.runs !== undefined) addBacklog(out, yield* sources.runs.backlog)
  addProcess(out)
  return out.text
})
