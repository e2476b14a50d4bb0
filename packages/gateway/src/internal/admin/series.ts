import type { Point } from "./schemas.ts"

/** How many seconds are kept. */
export const SPAN = 300

// Latencies fall into buckets that are each 4.4% wider than the last, from 1/64 ms to over an hour.
const STEPS = 16
const LOWEST = -6
const BUCKETS = 28 * STEPS

export type Ending = "served" | "error" | "refusal"

/** The requests of each of the last five minutes' seconds. Only the second in progress has a histogram. */
export class Series {
  private points: Array<Point> = []
  /** The second in progress, counted from the Unix epoch. */
  private second = 0
  private requests = 0
  private errors = 0
  private refusals = 0
  private timed = 0
  private fastest = Infinity
  private slowest = 0
  private readonly buckets = new Uint32Array(BUCKETS)

  /** Counts a request that ended at `now`. `millis` is its latency, if it has one. */
  record(now: number, ending: Ending, millis: number | undefined): void {
    const second = Math.floor(now / 1000)
    if (second !== this.second) this.turn(second)
    this.requests++
    if (ending === "error") this.errors++
    else if (ending === "refusal") this.refusals++
    if (millis === undefined) return
    this.timed++
    if (millis < this.fastest) this.fastest = millis
    if (millis > this.slowest) this.slowest = millis
    const index = Math.min(BUCKETS - 1, Math.max(0, (Math.log2(millis) - LOWEST) * STEPS)) | 0
    this.buckets[index] = (this.buckets[index] ?? 0) + 1
  }

  /** The whole seconds that started later than `after`. */
  read(now: number, after: number): ReadonlyArray<Point> {
    const second = Math.floor(now / 1000)
    if (second !== this.second) this.turn(second)
    return this.points.filter(({ time }) => time > after)
  }

  private quantile(share: number): number | null {
    if (this.timed === 0) return null
    let left = Math.ceil(share * this.timed)
    const index = this.buckets.findIndex((count) => (left -= count) <= 0)
    const middle = 2 ** ((index + 0.5) / STEPS + LOWEST)
    return Number(Math.min(this.slowest, Math.max(this.fastest, middle)).toPrecision(3))
  }

  private turn(second: number): void {
    const { requests, errors, refusals } = this
    if (requests > 0) {
      const time = this.second * 1000
      this.points.push({ time, requests, errors, refusals, p50: this.quantile(0.5), p99: this.quantile(0.99) })
      this.requests = this.errors = this.refusals = this.timed = this.slowest = 0
      this.fastest = Infinity
      this.buckets.fill(0)
    }
    // If the clock was set back, what is now in the future goes too, so that no second is there twice.
    this.points = this.points.filter(({ time }) => time >= (second - SPAN) * 1000 && time < second * 1000)
    this.second = second
  }
}
