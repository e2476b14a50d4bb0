/** Recent events, the latest first. */
import type { Event } from "./api.ts"
import { toggleGroup, html, keyedList, setText, type Tone, type View } from "./dom.ts"
import { count, dateAndTime, timeOfDay } from "./format.ts"

const MAX_EVENTS = 200

const tones: Readonly<Record<Event["level"], Tone>> = { info: "info", warning: "warn", error: "bad" }

const row = ({ pool }: Event): View<Event> => {
  const [time, repeats, message] = [html("time"), html("span", { class: "repeats" }), html("p")]
  const element = html("li", {}, html("div", {}, time, html("strong", {}, pool ?? "gateway"), repeats), message)
  return {
    element,
    update(event) {
      element.dataset["tone"] = tones[event.level]
      setText(time, timeOfDay(event.time))
      time.title = dateAndTime(event.time)
      setText(repeats, event.count > 1 ? `${count(event.count)} times since ${timeOfDay(event.firstTime)}` : "")
      setText(message, event.message)
    }
  }
}

/** `update` takes the events that are new or have been repeated. */
export const eventFeed = (): View<ReadonlyArray<Event>> & { readonly clear: () => void } => {
  let events: ReadonlyArray<Event> = []
  let showAll = true
  const list = html("ol", {
    class: "feed",
    tabindex: "0",
    "aria-label": "Recent events",
    "data-empty": "Nothing has happened."
  })
  const show = keyedList(list, ({ id }: Event) => id, row)
  const render = () => show(events.filter(({ level }) => showAll || level !== "info"))
  const filter = toggleGroup("Which events", { All: true, Problems: false }, (value) => {
    showAll = value
    render()
  })
  const heading = html("header", {}, html("h2", {}, "Events"), filter)
  return {
    element: html("section", { class: "card", "aria-label": "Events" }, heading, list),
    update(changed) {
      const ids = new Set(changed.map(({ id }) => id))
      const merged = [...changed, ...events.filter(({ id }) => !ids.has(id))]
      // Events that are still repeating are ordered by id, or they would swap places every second.
      const recent = Math.max(...merged.map(({ time }) => time)) - 2000
      const rank = ({ time, count }: Event) => (count > 10 && time > recent ? Infinity : time)
      events = merged.sort((a, b) => rank(b) - rank(a) || b.id - a.id).slice(0, MAX_EVENTS)
      render()
    },
    clear: () => void (events = [])
  }
}
