/** Lays the page out, and polls the admin API once a second. */
import { ApiError, explain, get, hasToken, type Pool, setToken } from "./api.ts"
import { actions, askForToken } from "./dialogs.ts"
import { html, keyedList, setText, type Tone } from "./dom.ts"
import { eventFeed } from "./eventFeed.ts"
import { timeOfDay } from "./format.ts"
import { header, readinessOf, LOGO_PATH } from "./header.ts"
import { History } from "./history.ts"
import { poolCard, conditionOf } from "./poolCard.ts"
import type { PoolView } from "./poolCharts.ts"
import { runList } from "./runList.ts"

let history = new History(0)
let pools: ReadonlyArray<Pool> = []
let eventCursor: number | undefined
let secondsShown = 60
/** How far across the charts the pointer is, from 0 to 1. */
let pointer: number | undefined

const cards = html("div", { class: "pools", "data-empty": "This gateway has no pools." })
const showCards = keyedList(cards, ({ pool }: PoolView) => pool.name, poolCard)

const drawPools = (): ReadonlyArray<PoolView> => {
  const seconds = history.lastSeconds(secondsShown)
  const timeWindow = {
    seconds,
    hovered: pointer === undefined ? undefined : seconds[Math.floor(pointer * seconds.length)]
  }
  const views = pools.map((pool) => ({ pool, series: history.of(pool.name), timeWindow }))
  showCards(views)
  return views
}

const setPointer = (at: number | undefined): void => {
  if (at === pointer) return
  pointer = at
  drawPools()
}
cards.addEventListener("pointerleave", () => setPointer(undefined))
cards.addEventListener("pointermove", ({ target, clientX }) => {
  const box = target instanceof Element ? target.closest(".timed")?.getBoundingClientRect() : undefined
  setPointer(box && Math.floor(((clientX - box.left) / box.width) * secondsShown + 0.5) / secondsShown)
})

const top = header((seconds) => {
  secondsShown = seconds
  drawPools()
})
const banner = html("p", { class: "banner", role: "alert", hidden: "" })
const healthProblems = html("ul", { class: "concerns" })
const showHealthProblems = keyedList<string>(healthProblems, String, (text) => ({
  element: html("li", {}, text),
  update() {}
}))
const [events, runs] = [eventFeed(), runList()]
const aside = html("aside", {}, events.element, runs.element)
const main = html("main", { hidden: "" }, html("div", {}, healthProblems, cards), aside)
document.body.append(top.element, banner, main)

/** Shows a problem in the tab's title and icon, which are visible while the tab is in the background. */
const showInTab = (problem: string | undefined, tone: Tone): void => {
  const colour = { bad: "#e5484d", warn: "#d98e04" }[tone as string] ?? "#2f8fe0"
  const image = `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 24 24"><path d="${LOGO_PATH}" fill="none" stroke="${colour}" stroke-width="3" stroke-linecap="round"/></svg>`
  const [icon, href] = [document.querySelector("link"), `data:image/svg+xml,${encodeURIComponent(image)}`]
  if (icon?.getAttribute("href") !== href) icon?.setAttribute("href", href)
  document.title = problem === undefined ? "Seawall" : `${problem} · Seawall`
}

const poll = async (): Promise<void> => {
  const status = await get("status")
  if (status.startedAt !== history.startedAt) {
    history = new History(status.startedAt)
    eventCursor = undefined
    events.clear()
  }
  const [health, listed, traffic, changes] = await Promise.all([
    get("health"),
    get("pools"),
    get("traffic", { after: history.until }),
    get("events", { after: eventCursor })
  ])
  pools = listed.pools
  eventCursor = changes.cursor
  history.add(traffic, pools)
  top.update({ status, health, history })
  events.update(changes.events)
  showHealthProblems(
    health.components
      .filter(({ name, reason }) => reason !== undefined && !name.startsWith("pool/"))
      .map(({ name, reason }) => `${name}: ${reason}`)
  )
  const failing = drawPools().find((view) => conditionOf(view)[1] === "bad")
  if (failing !== undefined) showInTab(`${failing.pool.name}: ${conditionOf(failing)[0]}`, "bad")
  else showInTab(health.status === "healthy" ? undefined : readinessOf(health)[0], readinessOf(health)[1])
  main.hidden = false
  runs.element.hidden = status.backlog === null
}

/** Waits for `millis`, or until an operator's action is done. */
const pause = (millis: number): Promise<void> =>
  new Promise((resolve) => {
    const wake = (): void => {
      actions.removeEventListener("done", wake)
      resolve()
    }
    actions.addEventListener("done", wake)
    setTimeout(wake, millis)
  })

/** Runs have a loop of their own, so that a slow store cannot freeze the charts. */
const pollRuns = async (): Promise<void> => {
  for (; ; await pause(1000)) if (!runs.element.hidden && banner.hidden && !document.hidden) await runs.refresh()
}

const pollGateway = async (): Promise<void> => {
  for (;;) {
    try {
      await poll()
      banner.hidden = true
    } catch (error) {
      const since = history.until === undefined ? "" : ` The figures below are from ${timeOfDay(history.until)}.`
      setText(banner, `${explain(error)}${since}`)
      banner.hidden = false
      showInTab("no contact", "bad")
      if (error instanceof ApiError && error.status === 401) {
        setToken(await askForToken(hasToken()))
        continue
      }
    }
    await pause(1000)
  }
}

void pollGateway()
void pollRuns()
