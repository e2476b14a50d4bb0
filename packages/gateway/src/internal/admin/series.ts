import type { Point } from "./schemas.ts"

const KEPT_SECONDS = 300

// Latencies fall into buckets that are each 4.4% wider than the last, from 1/64 ms to over an hour.
const BUCKETS_PER_DOUBLING = 16
const MIN_EXPONENT = -6
const BUCKETS = 28 * BUCKETS_PER_DOUBLING

export type RequestOutcome = "served" | "error" | "rejected"

/** Request counts and latencies for each second of the last five minutes. Only the current second has a histogram. */
export class TrafficSeries {
  private points: Array<Point> = []
  /** The current second, counted from the Unix epoch. */
  private second = 0
  private requests = 0
  private errors = 0
  private refusals = 0
  private latencyCount = 0
  private fastest = Infinity
  private slowest = 0
  private readonly buckets = new Uint32Array(BUCKETS)

  /** Counts a request that ended at `now`. `millis` is its latency, if it has one. */
  record(now: number, outcome: RequestOutcome, millis: number | undefined): void {
    this.advanceTo(now)
    this.requests++
    if (outcome === "error") this.errors++
    else if (outcome === "rejected") this.refusals++
    if (millis === undefined) return
    this.latencyCount++
    if (millis < this.fastest) this.fastest = millis
    if (millis > this.slowest) this.slowest = millis
    const index = Math.min(BUCKETS - 1, Math.max(0, (Math.log2(millis) - MIN_EXPONENT) * BUCKETS_PER_DOUBLING)) | 0
    this.buckets[index] = (this.buckets[index] ?? 0) + 1
  }

  /** The whole seconds that started later than `after`. */
  read(now: number, after: number): ReadonlyArray<Point> {
    this.advanceTo(now)
    return this.points.filter(({ time }) => time > after)
  }

  private quantile(fraction: number): number | null {
    if (this.latencyCount === 0) return null
    let left = Math.ceil(fraction * this.latencyCount)
    const index = this.buckets.findIndex((count) => (left -= count) <= 0)
    const middle = 2 ** ((index + 0.5) / BUCKETS_PER_DOUBLING + MIN_EXPONENT)
    return Number(Math.min(this.slowest, Math.max(this.fastest, middle)).toPrecision(3))
  }

  /** Turns the current second into a point, if `now` is in another second. */
  private advanceTo(now: number): void {
    const second = Math.floor(now / 1000)
    if (second === this.second) return
    const { requests, errors, refusals } = this
    if (requests > 0) {
      const time = this.second * 1000
      this.points.push({ time, requests, errors, refusals, p50: this.quantile(0.5), p99: this.quantile(0.99) })
      this.requests = this.errors = this.refusals = this.latencyCount = this.slowest = 0
      this.fastest = Infinity
      this.buckets.fill(0)
    }
    // If the clock was set back, drop the points that are now in the future too, so that no second appears twice.
    this.points = this.points.filter(({ time }) => time >= (second - KEPT_SECONDS) * 1000 && time < second * 1000)
    this.second = second
  }
}
