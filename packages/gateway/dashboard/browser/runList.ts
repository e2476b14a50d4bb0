/** Durable runs, a page at a time, the latest first. */
import { explain, get, type Run, type RunStatus } from "./api.ts"
import { button, toggleGroup, html, keyedList, setChip, setText, type View } from "./dom.ts"
import { dateAndTime, timeOfDay } from "./format.ts"
import { openTimeline, runStatuses } from "./runTimeline.ts"

const PAGE_SIZE = 8

export const runList = (): { readonly element: HTMLElement; readonly refresh: () => Promise<void> } => {
  let status: RunStatus | undefined
  /** The cursors that led to the current page. */
  let cursors: ReadonlyArray<string> = []
  let next: string | null = null
  let timeline: ReturnType<typeof openTimeline> | undefined
  let generation = 0

  const row = ({ id, createdAt }: Run): View<Run> => {
    const [chip, name] = [html("span", { class: "chip" }), html("span", { class: "name" })]
    const open = button("", () => (timeline = openTimeline(id)), { title: id })
    open.append(html("time", { title: dateAndTime(createdAt) }, timeOfDay(createdAt)), name, chip)
    return {
      element: html("li", {}, open),
      update(run) {
        setText(name, run.request === null ? `${run.kernel} ${id}` : `${run.request.method} ${run.request.path}`)
        setChip(chip, ...runStatuses[run.status])
      }
    }
  }
  const list = html("ol", { class: "runs", "data-empty": "No runs." })
  const show = keyedList(list, ({ id }: Run) => id, row)
  const problem = html("p", { class: "problem", role: "alert" })

  const load = async (): Promise<void> => {
    const startedIn = ++generation
    const slow = setTimeout(() => setText(problem, "The store is slow to answer, so this list may be old."), 3000)
    try {
      const page = await get("runs", { status, limit: PAGE_SIZE, cursor: cursors.at(-1) })
      // The response for an earlier filter or page may arrive last.
      if (startedIn !== generation) return
      next = page.next
      older.disabled = next === null
      newer.disabled = cursors.length === 0
      show(page.runs)
      setText(problem, "")
    } catch (error) {
      if (startedIn === generation) setText(problem, explain(error))
    } finally {
      clearTimeout(slow)
    }
  }
  const goTo = (page: ReadonlyArray<string>): Promise<void> => {
    cursors = page
    next = null
    return load()
  }
  const newer = button("Newer", () => goTo(cursors.slice(0, -1)))
  const older = button("Older", () => next !== null && goTo([...cursors, next]))
  const search = html("input", {
    type: "search",
    placeholder: "Open a run by its id",
    "aria-label": "Open a run by its id"
  })
  search.addEventListener("keydown", (event) => {
    if (event.key !== "Enter" || search.value.trim() === "") return
    event.preventDefault()
    timeline = openTimeline(search.value.trim())
  })
  const options = { All: undefined, Running: "running", Waiting: "blocked", Failed: "failed" } as const
  const filter = toggleGroup<RunStatus | undefined>("Which runs", options, (value) => {
    status = value
    void goTo([])
  })

  return {
    element: html(
      "section",
      { class: "card", "aria-label": "Durable runs", hidden: "" },
      html("header", {}, html("h2", {}, "Durable runs"), filter),
      problem,
      list,
      html("footer", { class: "controls" }, search, newer, older)
    ),
    refresh: async () => void (await Promise.all([load(), timeline?.refresh()]))
  }
}
