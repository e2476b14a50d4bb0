import { Effect } from "effect"
import { now } from "./index.ts"

/** Five calls a second by each strategy. */
export const fivePerSecond = {
  slidingWindow: { capacity: 5, window: 1000 },
  fixedWindow: { strategy: "fixedWindow", capacity: 5, window: 1000 },
  tokenBucket: { capacity: 5, refillRate: 5 }
}

/** The first span of sorted start times that has more than `fivePerSecond` allows, if there is one. */
export const overTheLimit = (strategy, times) => {
  const allowed = (from, to) => {
    if (strategy === "tokenBucket") return 5 + (to - from) / 200 + 1e-3
    if (strategy === "fixedWindow") return 5 * (Math.floor(to / 1000 + 1e-6) - Math.floor(from / 1000 + 1e-6) + 1)
    return to - from < 1000 - 0.01 ? 5 : Infinity
  }
  for (let first = 0; first < times.length; first++) {
    const last = times.findIndex((to, index) => index >= first && index - first + 1 > allowed(times[first], to))
    if (last >= 0) return times.slice(first, last + 1)
  }
  return undefined
}

/** A dependency that responds to nothing before the time `until`, and records when each call started. */
export const stalledUntil = (until) => {
  const startedAt = []
  const call = Effect.flatMap(now, (time) => {
    startedAt.push(time)
    return Effect.sleep(Math.max(10, until - time))
  })
  return { call, startedAt }
}

const bursts = (size, ...times) => times.flatMap((time) => Array(size).fill(time))

/** Calls that arrive within `fivePerSecond`, and start within it behind a bulkhead of 1. The last latency repeats. */
export const withinTheLimit = [
  { name: "bursts at 80% of the limit", arrivals: bursts(4, 0, 1100, 2200, 3300), latencies: [240] },
  { name: "a burst that meets a backlog", arrivals: [...bursts(4, 0), ...bursts(4, 3600)], latencies: [3000, 250] },
  { name: "bursts at the limit", arrivals: bursts(5, 0, 1000, 2000), latencies: [200] }
]
