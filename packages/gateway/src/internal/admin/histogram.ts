/** The upper bounds of a latency histogram's buckets, in milliseconds. */
export const BOUNDS: ReadonlyArray<number> = [
  1, 2.5, 5, 10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000, 30_000, 60_000
]

/** Latencies since the start, as Prometheus counts them. */
export class Histogram {
  /** How many fell in each bucket and not in an earlier one. The last has no bound. */
  readonly counts: Float64Array = new Float64Array(BOUNDS.length + 1)
  sum = 0

  record(millis: number): void {
    let index = 0
    while (millis > (BOUNDS[index] ?? Infinity)) index++
    this.counts[index] = (this.counts[index] ?? 0) + 1
    this.sum += millis
  }
}
