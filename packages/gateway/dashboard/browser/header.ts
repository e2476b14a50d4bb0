/** The page's header: the gateway's readiness, its totals, and the reload button. */
import type { Health } from "@seawall/core"
import { describeChanges, describeWarnings } from "../../src/internal/reload/describe.ts"
import { post, type Status } from "./api.ts"
import { runAction, showMessage } from "./dialogs.ts"
import { button, toggleGroup, html, setChip, setText, svg, type Tone, type View } from "./dom.ts"
import { count, duration, percent } from "./format.ts"
import type { History } from "./history.ts"

export const LOGO_PATH = "M2 9q3.3-4 6.7 0t6.6 0 6.7 0M2 16q3.3-4 6.7 0t6.6 0 6.7 0"

export const readinessOf = ({ probes, status }: Health.Report): readonly [text: string, tone: Tone] => {
  if (!probes.readiness) return ["not ready", "bad"]
  return status === "healthy" ? ["ready", "good"] : ["ready, degraded", "warn"]
}

const reload = async (): Promise<void> => {
  const report = await runAction(post("reload"), "The old settings stay")
  if (report === undefined) return
  const changes = describeChanges(report)
  const isSame = changes.length === 0 && report.needsRestart.length === 0
  await showMessage("Reloaded", [...(isSame ? ["Nothing has changed."] : changes), ...describeWarnings(report)])
}

const figure = (label: string): View<string | undefined> => {
  const value = html("dd")
  const element = html("div", {}, html("dt", {}, label), value)
  return {
    element,
    update(text) {
      element.hidden = text === undefined
      setText(value, text ?? "")
    }
  }
}

export const header = (
  onWindowChange: (seconds: number) => void
): View<{ readonly status: Status; readonly health: Health.Report; readonly history: History }> => {
  const readiness = html("span", { class: "chip", role: "status" })
  const figures = {
    rate: figure("Requests/s"),
    failed: figure("Failed"),
    rejected: figure("Refused"),
    connections: figure("Connections"),
    backlog: figure("Backlog"),
    uptime: figure("Up")
  }
  const reloadButton = button("Reload file", reload, { hidden: "" })
  const windows = toggleGroup("Time shown", { "1 min": 60, "5 min": 300 }, onWindowChange)
  const logo = svg("svg", { viewBox: "0 0 24 24", "aria-hidden": "true" }, svg("path", { d: LOGO_PATH }))
  return {
    element: html(
      "header",
      { class: "top" },
      html("h1", {}, logo, "Seawall"),
      readiness,
      html("dl", {}, ...Object.values(figures).map(({ element }) => element)),
      html("div", { class: "controls" }, windows, reloadButton)
    ),
    update({ status, health, history }) {
      const { requests, errors, refusals } = history.total.recentRates(history.until ?? 0)
      setChip(readiness, ...readinessOf(health))
      figures.rate.update(count(requests))
      figures.failed.update(percent(errors / (requests || 1)))
      figures.rejected.update(percent(refusals / (requests || 1)))
      figures.connections.update(count(status.connections))
      figures.backlog.update(status.backlog === null ? undefined : count(status.backlog.pending))
      figures.uptime.update(duration(Math.max(1000, status.time - status.startedAt)))
      reloadButton.hidden = !status.reloadable
    }
  }
}
