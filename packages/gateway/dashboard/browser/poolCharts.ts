/** A pool's four charts. Their figures are those of the second under the pointer, or else the latest. */
import type { Point, Pool } from "./api.ts"
import { chart } from "./chart.ts"
import { html, type View } from "./dom.ts"
import { count, duration, percent, timeOfDay } from "./format.ts"
import type { Series, Span } from "./history.ts"

export interface PoolView {
  readonly pool: Pool
  readonly series: Series
  readonly span: Span
}

const NONE = "–"

const shareOf = (part: "errors" | "refusals") => (point: Pick<Point, "requests" | typeof part> | undefined) =>
  point === undefined || point.requests === 0 ? undefined : point[part] / point.requests

const [failed, refused] = [shareOf("errors"), shareOf("refusals")]

const or = (value: number | null | undefined, format: (value: number) => string): string =>
  value === undefined || value === null ? NONE : format(value)

export const poolCharts = (): View<PoolView> => {
  const rate = chart("Requests", [["requests", "info"]], count)
  const errors = chart(
    "Errors",
    [
      ["failed", "bad"],
      ["refused", "warn"]
    ],
    percent
  )
  const latency = chart(
    "Latency",
    [
      ["p50", "info"],
      ["p99", "idle"]
    ],
    duration
  )
  const fill = chart(
    "Bulkhead",
    [
      ["active", "info"],
      ["queued", "warn"]
    ],
    count
  )
  return {
    element: html("div", { class: "charts" }, rate.element, errors.element, latency.element, fill.element),
    update({ pool, series, span }) {
      const { seconds, pointed } = span
      const points = seconds.map((time) => series.at(time))
      const states = seconds.map((time) => series.stateAt(time))
      const rates = pointed === undefined ? series.lately(seconds.at(-1) ?? 0) : series.at(pointed)
      const timed =
        pointed === undefined ? points.slice(-5).findLast((point) => (point?.p50 ?? null) !== null) : series.at(pointed)
      const state = pointed === undefined ? pool : series.stateAt(pointed)
      rate.update({
        span,
        lines: [points.map((point) => point?.requests)],
        floor: 5,
        headline: or(rates?.requests, count),
        aside: pointed === undefined ? "a second" : `at ${timeOfDay(pointed)}`
      })
      errors.update({
        span,
        lines: [points.map(failed), points.map(refused)],
        floor: 0.05,
        headline: or(rates?.requests ? (rates.errors + rates.refusals) / rates.requests : undefined, percent),
        aside: rates?.refusals ? (rates.errors === 0 ? "refused" : `${or(failed(rates), percent)} failed`) : ""
      })
      latency.update({
        span,
        lines: [points.map((point) => point?.p50 ?? undefined), points.map((point) => point?.p99 ?? undefined)],
        floor: 10,
        headline: or(timed?.p50, duration),
        aside: `p99 ${or(timed?.p99, duration)}`
      })
      fill.update({
        span,
        lines: [states.map((each) => each?.active), states.map((each) => each?.queued)],
        floor: pool.capacity ?? 5,
        headline:
          state === undefined ? NONE : `${state.active}${state.capacity === null ? "" : ` of ${state.capacity}`}`,
        aside: state?.capacity === null && state.queued === 0 ? "no limit" : `${or(state?.queued, count)} queued`
      })
    }
  }
}
