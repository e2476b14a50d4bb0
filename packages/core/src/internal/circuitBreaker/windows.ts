/** The sliding windows of recent calls, over which a breaker computes its rates. */
import { RollingSum } from "../collections/rollingSum.ts"

export interface WindowCounts {
  readonly calls: number
  readonly failures: number
  readonly slow: number
}

export interface Window {
  record(now: number, failed: boolean, slow: boolean): void
  counts(now: number): WindowCounts
}

const FAILED = 1
const SLOW = 2

/** The last `size` calls. */
export class CountWindow implements Window, WindowCounts {
  calls = 0
  failures = 0
  slow = 0
  private readonly marks: Uint8Array
  private next = 0

  constructor(size: number) {
    this.marks = new Uint8Array(size)
  }

  record(_now: number, failed: boolean, slow: boolean): void {
    const oldest = this.marks[this.next] ?? 0
    this.failures += Number(failed) - Number((oldest & FAILED) !== 0)
    this.slow += Number(slow) - Number((oldest & SLOW) !== 0)
    this.marks[this.next] = (failed ? FAILED : 0) | (slow ? SLOW : 0)
    this.next = (this.next + 1) % this.marks.length
    if (this.calls < this.marks.length) this.calls++
  }

  counts(): WindowCounts {
    return this
  }
}

/** The calls of the last `span` milliseconds. */
export class TimeWindow implements Window {
  private readonly calls: RollingSum
  private readonly failures: RollingSum
  private readonly slow: RollingSum

  constructor(span: number) {
    this.calls = new RollingSum(span)
    this.failures = new RollingSum(span)
    this.slow = new RollingSum(span)
  }

  record(now: number, failed: boolean, slow: boolean): void {
    this.calls.add(now, 1)
    if (failed) this.failures.add(now, 1)
    if (slow) this.slow.add(now, 1)
  }

  counts(now: number): WindowCounts {
    return { calls: this.calls.total(now), failures: this.failures.total(now), slow: this.slow.total(now) }
  }
}
