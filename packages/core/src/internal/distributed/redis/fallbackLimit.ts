import { makeMeter, type RateAlgorithm, convertAlgorithm } from "../../rateLimiter/algorithms.ts"
import type { RateSettings } from "../../rateLimiter/settings.ts"
import { EPSILON } from "../../time/timers.ts"

/**
 * One node's part of a shared limit, for when Redis is unavailable. The meter has the whole limit and each permit is
 * marked up, so the share follows the number of nodes, and no call becomes too heavy.
 */
export class LocalShare {
  private meter: RateAlgorithm
  private readonly markup: () => number

  constructor(now: number, settings: RateSettings, markup: () => number) {
    this.meter = makeMeter(now, settings)
    this.markup = markup
  }

  available(now: number): number {
    return this.meter.available(now) / Math.min(this.markup(), this.meter.capacity)
  }

  rested(now: number): boolean {
    return this.meter.available(now) >= this.meter.capacity
  }

  /** Takes permits and returns 0, or returns the wait for them. */
  take(now: number, permits: number): number {
    // A call that is heavier than the share needs a full meter, and leaves a bucket in debt.
    const cost = permits * this.markup()
    const wait = this.meter.readyAt(now, Math.min(cost, this.meter.capacity)) - now
    if (wait > EPSILON) return wait
    this.meter.take(now, cost)
    return 0
  }

  /** Counts what Redis has granted, so that an outage starts with no fresh burst. */
  charge(now: number, permits: number): void {
    const cost = Math.min(permits * this.markup(), this.meter.available(now))
    if (cost > 0) this.meter.take(now, cost)
  }

  refund(now: number, permits: number): void {
    this.meter.refund(now, permits * this.markup())
  }

  /** As `Meter.copy`. */
  copy(settings: RateSettings): LocalShare {
    const copy = new LocalShare(0, settings, this.markup)
    copy.meter = this.meter.copy(settings)
    return copy
  }

  reconfigure(now: number, settings: RateSettings): void {
    this.meter = convertAlgorithm(this.meter, now, settings)
  }
}
