import { describe, expect, it } from "vitest"
import { EventLog, FOLD_MILLIS, MAX_PER_TYPE } from "../../src/internal/admin/eventLog.ts"
import { TrafficSeries } from "../../src/internal/admin/series.ts"

const notice = (type, pool, subject, message = "It happened.") => ({ type, level: "info", pool, subject, message })

describe("the event log", () => {
  it("folds repeats that come between other events, until there is a pause", () => {
    const log = new EventLog()
    log.add(notice("A", "p", "x", "first"), 0)
    log.add(notice("A", "q", "x"), 1)
    log.add(notice("A", "p", "y"), 2)
    log.add(notice("A", "p", "x", "latest"), 3)
    expect(log.read(0).events).toMatchObject([{ id: 1, count: 2, firstTime: 0, time: 3, message: "latest" }, {}, {}])
    log.add(notice("A", "p", "x"), 3 + FOLD_MILLIS)
    expect(log.read(4).events).toMatchObject([{ id: 5, count: 1 }])
  })

  it("is bounded, and lets no flood push out another type's event or another pool's", () => {
    const log = new EventLog()
    log.add(notice("Reloaded", null), 0)
    log.add(notice("TargetEjected", "quiet", "a"), 0)
    for (let index = 0; index < 10_000; index++) {
      log.add(notice("Refused", `pool ${index}`, ""), index)
      log.add(notice("TargetEjected", "noisy", `target ${index}`), index)
    }
    const { events } = log.read(0)
    expect(events).toHaveLength(2 * MAX_PER_TYPE + 1)
    expect(events.slice(-2)).toMatchObject([{ pool: "quiet" }, { type: "Reloaded" }])
    expect(events[1].pool).toBe("pool 9999")
  })

  it("returns everything for a cursor from before a restart, and truncates a long message", () => {
    const log = new EventLog()
    log.add(notice("A", null, "", "x".repeat(100_000)), 0)
    expect(log.read(500).events.map(({ message }) => message.length)).toEqual([2003])
  })
})

describe("a series", () => {
  it("returns a second only once it is over, with no latency if it had only rejections", () => {
    const series = new TrafficSeries()
    series.record(5000, "served", 10)
    series.record(5999, "error", 10)
    expect(series.read(5999, 0)).toEqual([])
    series.record(7000, "rejected", undefined)
    expect(series.read(8000, 0)).toEqual([
      { time: 5000, requests: 2, errors: 1, refusals: 0, p50: 10, p99: 10 },
      { time: 7000, requests: 1, errors: 0, refusals: 1, p50: null, p99: null }
    ])
    expect(series.read(8000, 5000)).toMatchObject([{ time: 7000 }])
  })

  it.each([0.001, 0.37, 1, 59, 3000])("computes percentiles within 3%% of steps of %d ms", (step) => {
    const series = new TrafficSeries()
    for (let rank = 1000; rank > 0; rank--) series.record(1000, "served", rank * step)
    const [{ p50, p99 }] = series.read(2000, 0)
    expect(Math.abs(p50 / (500 * step) - 1)).toBeLessThan(0.03)
    expect(Math.abs(p99 / (990 * step) - 1)).toBeLessThan(0.03)
  })

  it("takes a latency of zero, and one of days", () => {
    const series = new TrafficSeries()
    series.record(1000, "served", 0)
    series.record(2000, "served", 2e8)
    expect(series.read(3000, 0).map(({ p99 }) => p99)).toEqual([0, 2e8])
  })

  it("keeps five minutes, and has no second twice when the clock is set back", () => {
    const series = new TrafficSeries()
    for (let second = 1; second <= 1000; second++) series.record(second * 1000, "served", 1)
    const times = (now) => series.read(now, 0).map(({ time }) => time / 1000)
    expect(times(1_001_000)).toEqual(Array.from({ length: 300 }, (_, index) => 701 + index))
    series.record(702_000, "served", 1)
    expect(times(703_000)).toEqual([701, 702])
    expect(times(2_000_000)).toEqual([])
  })
})
