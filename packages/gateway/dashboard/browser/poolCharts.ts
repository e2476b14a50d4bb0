/** A pool's four charts. Their figures are those of the second under the pointer, or else the latest. */
import type { Point, Pool } from "./api.ts"
import { chart } from "./chart.ts"
import { html, type View } from "./dom.ts"
import { count, duration, percent, timeOfDay } from "./format.ts"
import type { Series, TimeWindow } from "./history.ts"

export interface PoolView {
  readonly pool: Pool
  readonly series: Series
  readonly timeWindow: TimeWindow
}

const NONE = "–"

const fractionOf = (part: "errors" | "refusals") => (point: Pick<Point, "requests" | typeof part> | undefined) =>
  point === undefined || point.requests === 0 ? undefined : point[part] / point.requests

const [failed, rejected] = [fractionOf("errors"), fractionOf("refusals")]

const formatOrDash = (value: number | null | undefined, format: (value: number) => string): string =>
  value === undefined || value === null ? NONE : format(value)

export const poolCharts = (): View<PoolView> => {
  const rate = chart("Requests", { requests: "info" }, count)
  const errors = chart("Errors", { failed: "bad", refused: "warn" }, percent)
  const latency = chart("Latency", { p50: "info", p99: "idle" }, duration)
  const bulkhead = chart("Bulkhead", { active: "info", queued: "warn" }, count)
  return {
    element: html("div", { class: "charts" }, rate.element, errors.element, latency.element, bulkhead.element),
    update({ pool, series, timeWindow }) {
      const { seconds, hovered } = timeWindow
      const points = seconds.map((time) => series.at(time))
      const states = seconds.map((time) => series.stateAt(time))
      const rates = hovered === undefined ? series.recentRates(seconds.at(-1) ?? 0) : series.at(hovered)
      const timed =
        hovered === undefined ? points.slice(-5).findLast((point) => (point?.p50 ?? null) !== null) : series.at(hovered)
      const state = hovered === undefined ? pool : series.stateAt(hovered)
      rate.update({
        timeWindow,
        lines: [points.map((point) => point?.requests)],
        minScale: 5,
        headline: formatOrDash(rates?.requests, count),
        aside: hovered === undefined ? "a second" : `at ${timeOfDay(hovered)}`
      })
      errors.update({
        timeWindow,
        lines: [points.map(failed), points.map(rejected)],
        minScale: 0.05,
        headline: formatOrDash(rates?.requests ? (rates.errors + rates.refusals) / rates.requests : undefined, percent),
        aside: rates?.refusals
          ? rates.errors === 0
            ? "refused"
            : `${formatOrDash(failed(rates), percent)} failed`
          : ""
      })
      latency.update({
        timeWindow,
        lines: [points.map((point) => point?.p50 ?? undefined), points.map((point) => point?.p99 ?? undefined)],
        minScale: 10,
        headline: formatOrDash(timed?.p50, duration),
        aside: `p99 ${formatOrDash(timed?.p99, duration)}`
      })
      bulkhead.update({
        timeWindow,
        lines: [states.map((each) => each?.active), states.map((each) => each?.queued)],
        minScale: pool.capacity ?? 5,
        headline:
          state === undefined ? NONE : `${state.active}${state.capacity === null ? "" : ` of ${state.capacity}`}`,
        aside:
          state?.capacity === null && state.queued === 0 ? "no limit" : `${formatOrDash(state?.queued, count)} queued`
      })
    }
  }
}
