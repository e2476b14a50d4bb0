const BUCKETS = 10

/** The sum of what was added during the last `span` milliseconds, in ten buckets that expire one at a time. */
export class RollingSum {
  private readonly width: number
  private readonly buckets = new Float64Array(BUCKETS)
  private head = -Infinity
  private sum = 0

  constructor(span: number) {
    this.width = span / BUCKETS
  }

  add(now: number, amount: number): void {
    const index = this.advance(now)
    this.buckets[index] = (this.buckets[index] ?? 0) + amount
    this.sum += amount
  }

  total(now: number): number {
    this.advance(now)
    return this.sum
  }

  /** Empties the buckets that have expired by `now`, and returns the index of the current one. */
  private advance(now: number): number {
    const current = Math.floor(now / this.width)
    if (current - this.head >= BUCKETS) {
      this.buckets.fill(0)
      this.sum = 0
      this.head = current
    }
    while (this.head < current) {
      const index = indexOf(++this.head)
      this.sum -= this.buckets[index] ?? 0
      this.buckets[index] = 0
    }
    return indexOf(this.head)
  }
}

// A monotonic clock may have any origin, so times can be negative.
const indexOf = (bucket: number): number => bucket - Math.floor(bucket / BUCKETS) * BUCKETS
