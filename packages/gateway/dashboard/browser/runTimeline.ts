/** One run with its history, in a panel that is refreshed while it is open. */
import { explain, get, post, type RunEvent, type RunStatus, type Timeline } from "./api.ts"
import { runAction, confirmAction } from "./dialogs.ts"
import { button, html, keyedList, setChip, setText, type Tone, type View } from "./dom.ts"
import { dateAndTime, duration, timeOfDay } from "./format.ts"

export const runStatuses: Readonly<Record<RunStatus, readonly [text: string, tone: Tone]>> = {
  running: ["running", "info"],
  blocked: ["waiting", "warn"],
  completed: ["completed", "good"],
  failed: ["failed", "bad"],
  cancelled: ["cancelled", "idle"]
}

const toneOf = (type: string): Tone => {
  if (type === "AttemptFailed") return "warn"
  if (/Failed|Denied/.test(type)) return "bad"
  return /Succeeded|Completed/.test(type) ? "good" : "idle"
}

const TIME_FIELD = /^(until|deadline|.+At)$/
const MAX_FIELDS = 100

/** Flattens a JSON value into pairs of a path and its text. */
function* fieldsOf(value: unknown, path: ReadonlyArray<string> = []): Generator<readonly [string, string]> {
  if (typeof value === "object" && value !== null) {
    for (const [key, inner] of Object.entries(value)) yield* fieldsOf(inner, [...path, key])
    return
  }
  const name = path.at(-1) ?? ""
  const isTime = typeof value === "number" && TIME_FIELD.test(name) && value > 1e12 && value < 1e14
  yield [(name === "_tag" ? path.with(-1, "kind") : path).join("."), isTime ? dateAndTime(value) : String(value)]
}

const fields = (value: unknown): ReadonlyArray<HTMLElement> => {
  const all = [...fieldsOf(value)]
  const more = all.length > MAX_FIELDS ? [["…", `${all.length - MAX_FIELDS} more, which the API gives`] as const] : []
  return [...all.slice(0, MAX_FIELDS), ...more].flatMap(([name, text]) => [html("dt", {}, name), html("dd", {}, text)])
}

type TimedEvent = RunEvent & { readonly sinceStart: number }

const eventRow = ({ type, time, data, sinceStart }: TimedEvent): View<TimedEvent> => {
  const when = html("time", { title: dateAndTime(time) }, `${timeOfDay(time)} · +${duration(sinceStart)}`)
  const heading = html("div", {}, html("strong", {}, type), when)
  const element = html("li", { "data-tone": toneOf(type) }, heading, html("dl", { class: "fields" }, ...fields(data)))
  // A stored event never changes, so there is nothing to update.
  return { element, update() {} }
}

/** Opens the panel. `refresh` does nothing once it has been closed. */
export const openTimeline = (id: string): { readonly refresh: () => Promise<void> } => {
  const [status, problem] = [html("span", { class: "chip" }), html("p", { class: "problem", role: "alert" })]
  const [state, eventList] = [html("dl", { class: "fields state" }), html("ol", { class: "timeline" })]
  const showEvents = keyedList(eventList, ({ seq }: TimedEvent) => seq, eventRow)
  const retry = button("Retry", () => runAction(post("runs/retry", { id })), { class: "primary", hidden: "" })
  const confirmAndCancel = async (): Promise<void> => {
    const consequence = "It ends for good. An attempt that is under way may still have its effect."
    if (await confirmAction("Cancel this run", consequence, "Cancel run")) await runAction(post("runs/cancel", { id }))
  }
  const cancel = button("Cancel run", confirmAndCancel, { hidden: "" })
  const close = button("Close", () => panel.close(), { autofocus: "" })
  const controls = html("div", { class: "controls" }, retry, cancel, close)
  const top = html("header", {}, html("h2", {}, "Run"), status, controls)
  const attributes = { class: "panel", closedby: "any", "aria-label": "Run" }
  const panel: HTMLDialogElement = html("dialog", attributes, top, html("code", {}, id), problem, state, eventList)
  panel.addEventListener("close", () => panel.remove())
  document.body.append(panel)
  panel.showModal()

  let shown = ""
  const show = (run: Timeline): void => {
    const canRetry = run.status === "failed" && run.state["recoverable"] === true
    setChip(status, ...runStatuses[run.status])
    retry.hidden = !canRetry
    cancel.hidden = !canRetry && run.status !== "running" && run.status !== "blocked"
    const { _tag: _, ...rest } = run.state
    if (shown !== (shown = JSON.stringify(rest))) state.replaceChildren(...fields(rest))
    showEvents(run.events.map((event) => ({ ...event, sinceStart: event.time - run.createdAt })))
  }
  const refresh = async (): Promise<void> => {
    if (!panel.open) return
    try {
      show(await get("runs/timeline", { id }))
      setText(problem, "")
    } catch (error) {
      setText(problem, explain(error))
    }
  }
  void refresh()
  return { refresh }
}
