import { makeMeter, type RateAlgorithm, convertAlgorithm } from "../../rateLimiter/algorithms.ts"
import type { RateSettings } from "../../rateLimiter/settings.ts"
import { EPSILON } from "../../time/timers.ts"

/**
 * One node's part of a shared limit, for when Redis is unavailable. The meter has the whole limit and each permit is
 * marked up, so the share follows the number of nodes, and no call becomes too heavy.
 */
export class LocalShare {
  private algorithm: RateAlgorithm
  private readonly permitCost: () => number

  constructor(now: number, settings: RateSettings, permitCost: () => number) {
    this.algorithm = makeMeter(now, settings)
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
    // A call that is heavier than the share needs a full meter, and leaves a bucket in debt.
    const cost = permits * this.permitCost()
    const wait = this.algorithm.readyAt(now, Math.min(cost, this.algorithm.capacity)) - now
    if (wait > EPSILON) return wait
    this.algorithm.take(now, cost)
    return 0
  }

  /** Counts what Redis has granted, so that an outage starts with no fresh burst. */
  charge(now: number, permits: number): void {
    const cost = Math.min(permits * this.permitCost(), this.algorithm.available(now))
    if (cost > 0) this.algorithm.take(now, cost)
  }

  refund(now: number, permits: number): void {
    this.algorithm.refund(now, permits * this.permitCost())
  }

  /** As `Meter.copy`. */
  copy(settings: RateSettings): LocalShare {
    const copy = new LocalShare(0, settings, this.permitCost)
    copy.algorithm = this.algorithm.copy(settings)
    return copy
  }

  reconfigure(now: number, settings: RateSettings): void {
    this.algorithm = convertAlgorithm(this.algorithm, now, settings)
  }
}
