/** The milliseconds between two ticks of the detector, while anything is being timed. */
const TICK_MILLIS = 50

/** The shortest gap between two ticks that is a stall. A busy process has shorter gaps all the time. */
const MIN_STALL = 250

/** How many stalls are remembered. */
const MAX_STALLS = 64

/** How long the detector keeps running for an attempt that has no time limit. */
const WATCH_SPAN = 60_000

/** Whether Vitest's, Jest's or Sinon's fake timers are on. With an interval, running them all would never end. */
const timersAreFake = (): boolean => "clock" in setInterval

/**
 * Finds the spans of real time in which this process did not run its event loop: it was stopped, its machine was
 * suspended, or synchronous work held the thread. Its timer keeps no process alive, and stops when nothing is timed.
 */
export class StallDetector {
  private readonly now: () => number
  /** Oldest first. */
  private readonly spans: Array<{ readonly from: number; readonly to: number }> = []
  private interval: ReturnType<typeof setInterval> | undefined = undefined
  /** False where an interval would keep the process alive, or be slowed as in a hidden browser tab. */
  private supported = true
  private lastTickAt = Infinity
  private watchUntil = -Infinity
  /** When the first attempt began that has not yet yielded the thread. */
  private synchronousSince = Infinity

  constructor(now: () => number) {
    this.now = now
  }

  /** Detects stalls from `now` to `until`. */
  watch(now: number, until: number): void {
    if (until > this.watchUntil) this.watchUntil = until
    if (this.interval === undefined) this.restart(now)
    else this.recordStall(now)
  }

  /** Detects stalls during an attempt that begins `now`, and whose latency will be recorded. */
  watchAttempt(now: number): void {
    this.watch(now, now + WATCH_SPAN)
    if (this.synchronousSince !== Infinity) return
    this.synchronousSince = now
    void Promise.resolve().then(() => (this.synchronousSince = Infinity))
  }

  /** The milliseconds of stalls from `since` to `now`, or 0 if the attempt itself held the thread all that time. */
  between(since: number, now: number): number {
    if (since >= this.synchronousSince) return 0
    this.recordStall(now)
    let total = 0
    for (let index = this.spans.length - 1; index >= 0; index--) {
      const span = this.spans[index]
      if (span === undefined || span.to <= since) break
      total += span.to - Math.max(span.from, since)
    }
    return total
  }

  /** Whether stalls have left less than half of a time limit, so that its expiry says nothing about the work. */
  consumedMostOf(millis: number, since: number, now: number): boolean {
    const stalled = this.between(since, now)
    return stalled > 0 && now - since - stalled < millis / 2
  }

  /** Records a stall that has just ended, if any. Other callbacks can run after a stall before the next tick. */
  private recordStall(now: number): void {
    if (now - this.lastTickAt < MIN_STALL) return
    if (this.spans.push({ from: this.lastTickAt, to: now }) > MAX_STALLS) this.spans.shift()
    // A runtime may have dropped the interval, which must not be mistaken for one endless stall.
    this.restart(now)
  }

  private restart(now: number): void {
    this.stop()
    if (!this.supported || timersAreFake()) return
    this.lastTickAt = now
    this.interval = setInterval(() => this.tick(), TICK_MILLIS)
    // Outside Node, an interval can be a number.
    this.supported = typeof this.interval.unref === "function"
    if (this.supported) this.interval.unref()
    else this.stop()
  }

  private tick(): void {
    const now = this.now()
    this.recordStall(now)
    if (this.interval === undefined || now > this.watchUntil) this.stop()
    else this.lastTickAt = now
  }

  private stop(): void {
    clearInterval(this.interval)
    this.interval = undefined
    this.lastTickAt = Infinity
  }
}
