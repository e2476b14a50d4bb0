/** What a node knows about a shared limit without a round trip: an estimate of the count, and its own share. */
import type { Settings as RateSettings } from "../../../RateLimiter.ts"
import {
  convertAlgorithm,
  makeAlgorithm,
  type RateAlgorithm,
  type Strategy,
  strategyOf
} from "../../rateLimiter/algorithms.ts"
import { toMillis } from "../../time/duration.ts"
import { EPSILON } from "../../time/timers.ts"
import { MAX_POLL_INTERVAL } from "./rateScript.ts"

/** Predicts a shared count from the last reply, so that a call which is sure to be rejected needs no round trip. */
export class CountEstimate {
  readonly strategy: Strategy
  readonly capacity: number
  /** A bucket's permits per second, or a window's length in milliseconds. */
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

  /** Records that `permits` will not be available for `wait` milliseconds. A wait of 0 clears the shortage. */
  recordShortage(now: number, permits: number, wait: number): void {
    this.deniedPermits = permits
    this.readyAt = now + wait
    this.trustedUntil = now + Math.min(wait, MAX_POLL_INTERVAL)
  }

  recordAvailable(now: number, available: number): void {
    this.seen = available
    this.seenAt = now
  }

  /** The least wait for `permits`, if no other node takes any. Returns 0 if only Redis can tell. */
  wait(now: number, permits: number): number {
    if (now >= this.trustedUntil || permits < this.deniedPermits) return 0
    const beyond =
      this.strategy === "tokenBucket"
        ? ((permits - this.deniedPermits) * 1000) / this.pace
        : Math.max(0, Math.ceil(permits / this.capacity) - 1) * this.pace
    return this.readyAt - now + beyond
  }

  /** The permits last reported, plus those that must have been refilled since. */
  available(now: number): number {
    const elapsed = now - this.seenAt
    if (this.strategy === "tokenBucket") return Math.min(this.capacity, this.seen + (elapsed * this.pace) / 1000)
    return elapsed >= this.pace ? this.capacity : this.seen
  }
}

/**
 * One node's share of a limit, for when Redis is unavailable. The local algorithm has the whole capacity, and each
 * permit costs `permitCost` of it. So the share follows the number of nodes, and no call becomes too heavy to admit.
 */
export class LocalShare {
  private algorithm: RateAlgorithm
  private readonly permitCost: () => number

  constructor(now: number, settings: RateSettings, permitCost: () => number) {
    this.algorithm = makeAlgorithm(now, settings)
    this.permitCost = permitCost
  }

  available(now: number): number {
    return this.algorithm.available(now) / Math.min(this.permitCost(), this.algorithm.capacity)
  }

  isFull(now: number): boolean {
    return this.algorithm.available(now) >= this.algorithm.capacity
  }

  /** Takes permits and returns 0, or returns the wait for them. */
  take(now: number, permits: number): number {
    // A call that is heavier than the share needs the whole capacity to be free, and leaves a bucket in debt.
    const cost = permits * this.permitCost()
    const wait = this.algorithm.readyAt(now, Math.min(cost, this.algorithm.capacity)) - now
    if (wait > EPSILON) return wait
    this.algorithm.take(now, cost)
    return 0
  }

  /** Counts permits that Redis granted, so that an outage does not begin with a fresh burst. */
  charge(now: number, permits: number): void {
    const cost = Math.min(permits * this.permitCost(), this.algorithm.available(now))
    if (cost > 0) this.algorithm.take(now, cost)
  }

  refund(now: number, permits: number): void {
    this.algorithm.refund(now, permits * this.permitCost())
  }

  /** A share with the same usage so far, which is counted separately from now on. */
  copy(settings: RateSettings): LocalShare {
    const copy = new LocalShare(0, settings, this.permitCost)
    copy.algorithm = this.algorithm.copy(settings)
    return copy
  }

  reconfigure(now: number, settings: RateSettings): void {
    this.algorithm = convertAlgorithm(this.algorithm, now, settings)
  }
}
