import { counter, gauge, type MetricSpec } from "../telemetry/metrics.ts"
import type { Poller } from "./poller.ts"
import type { Report } from "./report.ts"
import { probes } from "./settings.ts"
import { type State, statuses } from "./state.ts"

export const overallMetrics: ReadonlyArray<MetricSpec<Report>> = [
  ...probes.map((probe) =>
    gauge<Report>("health_probe_passing", "Whether a probe passes", (report) => Number(report.probes[probe]), { probe })
  ),
  gauge("health_draining", "Whether readiness is turned off", (report) => Number(report.draining))
]

export const componentMetrics = (component: string): ReadonlyArray<MetricSpec<State>> =>
  statuses.map((status) =>
    gauge("health_component_status", "Whether a component has a status", (state) => Number(state.status === status), {
      component,
      status
    })
  )

export const checkMetrics = (component: string): ReadonlyArray<MetricSpec<Poller>> => {
  const runs = (outcome: string, read: (poller: Poller) => number) =>
    counter("health_checks_total", "Runs of a check by outcome", read, { component, outcome })
  return [runs("success", (poller) => poller.runs - poller.failures), runs("failure", (poller) => poller.failures)]
}
