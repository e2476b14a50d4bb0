const SIZE = 1000

/** The latest thousand latencies, and a quantile of them that is worked out afresh as each tenth is replaced. */
export class Latencies {
  private readonly samples = new Float64Array(SIZE)
  private recorded = 0
  private sorted = new Float64Array(0)
  private sortedAt = 0

  record(millis: number): void {
    this.samples[this.recorded++ % SIZE] = millis
  }

  /** The quantile, or undefined while there are too few samples for any of them to lie beyond it. */
  quantile(q: number): number | undefined {
    const size = Math.min(this.recorded, SIZE)
    if (size < Math.min(SIZE, Math.max(20, Math.round(1 / (1 - q))))) return undefined
    if (this.recorded - this.sortedAt >= size / 10) {
      this.sorted = this.samples.slice(0, size).sort()
      this.sortedAt = this.recorded
    }
    return this.sorted[Math.ceil(q * this.sorted.length) - 1]
  }
}
