/** One pool: its charts, its breaker with the controls for it, and its targets. */
import { type BreakerState, type Pool, post, type Target } from "./api.ts"
import { stateBar } from "./chart.ts"
import { runAction, confirmAction } from "./dialogs.ts"
import { button, html, keyedList, setChip, setText, type Tone, type View } from "./dom.ts"
import { count, dateAndTime } from "./format.ts"
import type { Series } from "./history.ts"
import { poolCharts, type PoolView } from "./poolCharts.ts"

const breakerStates: Readonly<Record<BreakerState, readonly [text: string, tone: Tone]>> = {
  closed: ["closed", "good"],
  halfOpen: ["half-open", "warn"],
  open: ["open", "bad"],
  forcedOpen: ["forced open", "bad"],
  forcedClosed: ["forced closed", "warn"]
}

const targetTones: Readonly<Record<Target["status"], Tone>> = {
  healthy: "good",
  degraded: "warn",
  unhealthy: "bad",
  ejected: "bad"
}

/** Adds "failing" and "in use", since the API reports a target as healthy until a check fails or it is ejected. */
const targetState = (series: Series, sample: Pool | undefined, id: string): readonly [string, Tone] | undefined => {
  const status = sample?.targets.find((target) => target.id === id)?.status
  if (status === undefined) return undefined
  if (status !== "healthy") return [status, targetTones[status]]
  if (series.isFailing(sample, id)) return ["failing", "bad"]
  return sample?.hasHealthCheck === true ? [status, "good"] : ["in use", "info"]
}

const stateRow = (kind: string, name: string) => {
  const [chip, note, bar] = [html("span", { class: "chip" }), html("span", { class: "quiet note" }), stateBar()]
  const label = html("span", { class: "name", title: name }, name)
  const element = html("li", { class: kind }, label, chip, bar.element, note)
  return { element, chip, note, bar }
}

const lastFailureOf = ({ lastFailure }: Target): string => {
  if (lastFailure === null) return ""
  const { cause, causeDetail, time } = lastFailure
  return `Last failure: ${cause}${causeDetail === null ? "" : ` (${causeDetail})`}, ${dateAndTime(time)}`
}

type TargetView = PoolView & { readonly target: Target }

const targetRow = ({ target: { id } }: TargetView): View<TargetView> => {
  const { element, chip, note, bar } = stateRow("target", id)
  const failure = element.appendChild(html("span", { class: "quiet last-failure" }))
  return {
    element,
    update({ target, series, timeWindow }) {
      const stateAt = (time: number) => targetState(series, series.stateAt(time), id)
      setChip(chip, ...(stateAt(timeWindow.seconds.at(-1) ?? 0) ?? [target.status, "idle"]))
      note.title = target.reason ?? `${count(target.successes)} succeeded, ${count(target.failures)} failed`
      setText(note, note.title)
      setText(failure, lastFailureOf(target))
      failure.hidden = target.lastFailure === null
      bar.update({ timeWindow, toneAt: (time) => stateAt(time)?.[1] })
    }
  }
}

const breakerRow = (): View<PoolView> => {
  const { element, chip, note, bar } = stateRow("breaker", "Circuit breaker")
  return {
    element,
    update({ pool, series, timeWindow }) {
      element.hidden = pool.breaker === null
      if (pool.breaker === null) return
      setChip(chip, ...breakerStates[pool.breaker])
      const opened = Number(pool.policies["circuitBreaker"]?.["opened"] ?? 0)
      setText(note, ["never opened", "opened once", "opened twice"][opened] ?? `opened ${count(opened)} times`)
      const toneAt = (time: number) => {
        const state = series.stateAt(time)?.breaker ?? undefined
        return state && breakerStates[state][1]
      }
      bar.update({ timeWindow, toneAt })
    }
  }
}

const breakerControls = (pool: string): View<BreakerState | null> => {
  const force = (label: string, path: "breaker/force-open" | "breaker/force-closed", effect: string) =>
    button(label, async () => {
      if (await confirmAction(`${label}: ${pool}`, `${effect} until the breaker is reset.`, label))
        await runAction(post(path, { pool }))
    })
  const open = force("Force open", "breaker/force-open", "Every request to this pool will be refused")
  const close = force("Force closed", "breaker/force-closed", "Every request will be let through, whatever fails,")
  const reset = button("Reset", () => runAction(post("breaker/reset", { pool })), {
    title: "Close the breaker, and let it work by itself"
  })
  const element = html("div", { class: "controls" }, open, close, reset)
  return {
    element,
    update(state) {
      element.hidden = state === null
      open.disabled = state === "forcedOpen"
      close.disabled = state === "forcedClosed"
      reset.disabled = state === "closed"
    }
  }
}

/** A pool's most serious current condition. */
export const conditionOf = ({ pool, series, timeWindow }: PoolView): readonly [text: string, tone: Tone] => {
  const { requests, errors, refusals } = series.recentRates(timeWindow.seconds.at(-1) ?? 0)
  const notHealthy = pool.targets.filter(({ status }) => status !== "healthy")
  const down = notHealthy.filter(({ status }) => status !== "degraded")
  if (pool.breaker === "open" || pool.breaker === "forcedOpen") return ["breaker open", "bad"]
  if (down.length === pool.targets.length) return ["no healthy target", "bad"]
  if (errors > 0.05 * requests) return ["failing", errors > 0.5 * requests ? "bad" : "warn"]
  if (pool.breaker === "halfOpen") return ["probing", "warn"]
  if (refusals > 0.05 * requests) return ["refusing", "warn"]
  if (pool.available === 0) return ["full", "warn"]
  if (pool.breaker === "forcedClosed") return ["breaker forced closed", "warn"]
  if (notHealthy.length > 0) return ["degraded", "warn"]
  return requests === 0 ? ["idle", "idle"] : ["serving", "good"]
}

export const poolCard = ({ pool: { name } }: PoolView): View<PoolView> => {
  const [condition, charts] = [html("span", { class: "chip" }), poolCharts()]
  const [controls, breaker] = [breakerControls(name), breakerRow()]
  const targets = html("ul", { class: "states" })
  const showTargets = keyedList(targets, ({ target }: TargetView) => target.id, targetRow)
  const element = html(
    "section",
    { class: "card pool", "aria-label": name },
    html("header", {}, html("h2", {}, name), condition, controls.element),
    charts.element,
    html("ul", { class: "states" }, breaker.element),
    targets
  )
  return {
    element,
    update(view) {
      const [text, tone] = conditionOf(view)
      setChip(condition, text, tone)
      element.dataset["tone"] = tone
      controls.update(view.pool.breaker)
      charts.update(view)
      breaker.update(view)
      showTargets(view.pool.targets.map((target) => ({ ...view, target })))
    }
  }
}
