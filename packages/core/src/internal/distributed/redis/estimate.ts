import { type RateSettings, type Strategy, strategyOf } from "../../rateLimiter/settings.ts"
import { toMillis } from "../../time/duration.ts"
import { MAX_POLL_INTERVAL } from "./rateScript.ts"

/** What a process can tell about a shared count without asking, from the last thing that it was told. */
export class CountEstimate {
  readonly strategy: Strategy
  readonly capacity: number
  /** A bucket's permits each second, or the length of a window. */
  readonly pace: number
  private deniedPermits = 0
  private readyAt = -Infinity
  private trustedUntil = -Infinity
  private seen: number
  private seenAt: number

  constructor(settings: RateSettings, now: number, available: number = settings.capacity) {
    this.strategy = strategyOf(settings)
    this.capacity = settings.capacity
    this.pace = settings.refillRate ?? toMillis(settings.window)
    this.seen = Math.min(available, settings.capacity)
    this.seenAt = now
  }

  sameLimit(other: CountEstimate): boolean {
    return this.strategy === other.strategy && this.capacity === other.capacity && this.pace === other.pace
  }

  /** Notes that `permits` are `wait` milliseconds away. A wait of 0 says that nothing is known to be short. */
  recordShortage(now: number, permits: number, wait: number): void {
    this.deniedPermits = permits
    this.readyAt = now + wait
    this.trustedUntil = now + Math.min(wait, MAX_POLL_INTERVAL)
  }

  recordAvailable(now: number, available: number): void {
    this.seen = available
    this.seenAt = now
  }

  /** The least wait for `permits`, if no other process takes any. It is 0 if only asking can tell. */
  wait(now: number, permits: number): number {
    if (now >= this.trustedUntil || permits < this.deniedPermits) return 0
    const beyond =
      this.strategy === "tokenBucket"
        ? ((permits - this.deniedPermits) * 1000) / this.pace
        : Math.max(0, Math.ceil(permits / this.capacity) - 1) * this.pace
    return this.readyAt - now + beyond
  }

  /** The permits last seen, with those that have surely come back since. */
  available(now: number): number {
    const elapsed = now - this.seenAt
    if (this.strategy === "tokenBucket") return Math.min(this.capacity, this.seen + (elapsed * this.pace) / 1000)
    return elapsed >= this.pace ? this.capacity : this.seen
  }
}
