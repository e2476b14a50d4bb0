/** The rate limiting algorithms: token bucket, fixed window and sliding window. */
import type { Settings } from "../../RateLimiter.ts"
import { LinkedList } from "../collections/linkedList.ts"
import { toMillis } from "../time/duration.ts"
import { EPSILON } from "../time/timers.ts"

export type Strategy = NonNullable<Settings["strategy"]>

export const strategyOf = (settings: Settings): Strategy =>
  settings.strategy ?? (settings.window === undefined ? "tokenBucket" : "slidingWindow")

/** Counts permits over time. `available` and `readyAt` change nothing, so they may be passed a time in the future. */
export interface RateAlgorithm {
  readonly strategy: Strategy
  readonly capacity: number
  available(now: number): number
  /** The earliest time from `now` on by which `permits` can have been taken. They may exceed the capacity. */
  readyAt(now: number, permits: number): number
  take(now: number, permits: number): void
  /** Refunds permits that have just been taken. */
  refund(now: number, permits: number): void
  /** An independent copy with the same count. `settings` must be the current ones. */
  copy(settings: Settings): RateAlgorithm
  /** Applies new settings of the same strategy. What has been taken stays taken. */
  resize(now: number, settings: Settings): void
}

class TokenBucket implements RateAlgorithm {
  readonly strategy = "tokenBucket"
  capacity: number
  private perMilli: number
  private tokens: number
  private countedAt: number

  constructor(now: number, settings: Settings) {
    this.capacity = this.tokens = settings.capacity
    this.perMilli = (settings.refillRate ?? 0) / 1000
    this.countedAt = now
  }

  available(now: number): number {
    return Math.max(0, this.level(now + EPSILON))
  }

  readyAt(now: number, permits: number): number {
    return now + Math.max(0, permits - this.level(now)) / this.perMilli
  }

  take(now: number, permits: number): void {
    this.tokens = this.level(now) - permits
    this.countedAt = now
  }

  refund(now: number, permits: number): void {
    this.take(now, -permits)
  }

  copy(settings: Settings): RateAlgorithm {
    return Object.assign(new TokenBucket(0, settings), this)
  }

  resize(now: number, settings: Settings): void {
    this.take(now, 0)
    this.capacity = settings.capacity
    this.perMilli = (settings.refillRate ?? 0) / 1000
  }

  private level(now: number): number {
    return Math.min(this.capacity, this.tokens + (now - this.countedAt) * this.perMilli)
  }
}

/** Windows that follow each other from the moment that the limiter was made. */
class FixedWindow implements RateAlgorithm {
  readonly strategy = "fixedWindow"
  capacity: number
  private length: number
  private start: number
  private used = 0

  constructor(now: number, settings: Settings) {
    this.capacity = settings.capacity
    this.length = toMillis(settings.window)
    this.start = now
  }

  available(now: number): number {
    return this.startOf(now) === this.start ? Math.max(0, this.capacity - this.used) : this.capacity
  }

  readyAt(now: number, permits: number): number {
    const short = permits - this.available(now)
    return short <= 0 ? now : this.startOf(now) + Math.ceil(short / this.capacity) * this.length
  }

  take(now: number, permits: number): void {
    const start = this.startOf(now)
    this.used = (start === this.start ? this.used : 0) + permits
    this.start = start
  }

  refund(now: number, permits: number): void {
    this.take(now, 0)
    this.used = Math.max(0, this.used - permits)
  }

  copy(settings: Settings): RateAlgorithm {
    return Object.assign(new FixedWindow(0, settings), this)
  }

  resize(now: number, settings: Settings): void {
    this.take(now, 0)
    this.capacity = settings.capacity
    this.length = toMillis(settings.window)
  }

  private startOf(now: number): number {
    return this.start + Math.floor((now + EPSILON - this.start) / this.length) * this.length
  }
}

interface Batch {
  readonly firstAt: number
  lastAt: number
  permits: number
}

/** The most batches that a window's log has, whatever its capacity. */
const BATCHES = 1000

/**
 * A log of what was taken, so that no span of the window's length ever holds more than the capacity. Permits taken
 * within a thousandth of the window share a batch, and come back when the last of them does.
 */
class SlidingWindow implements RateAlgorithm {
  readonly strategy = "slidingWindow"
  capacity: number
  private length: number
  private readonly log = new LinkedList<Batch>()
  private logged = 0

  constructor(_now: number, settings: Settings) {
    this.capacity = settings.capacity
    this.length = toMillis(settings.window)
  }

  available(now: number): number {
    let used = this.logged
    for (let node = this.log.first; node !== undefined && this.hasExpired(node.value, now); node = node.next) {
      used -= node.value.permits
    }
    return Math.max(0, this.capacity - used)
  }

  readyAt(now: number, permits: number): number {
    // Beyond the capacity, the pattern in which permits come back repeats with each window.
    const windows = Math.max(0, Math.ceil(permits / this.capacity) - 1)
    let short = permits - windows * this.capacity - (this.capacity - this.logged)
    let at = now
    for (let node = this.log.first; node !== undefined && short > 0; node = node.next) {
      short -= node.value.permits
      at = Math.max(now, node.value.lastAt + this.length)
    }
    return at + windows * this.length
  }

  take(now: number, permits: number): void {
    const log = this.log
    while (log.first !== undefined && this.hasExpired(log.first.value, now)) {
      this.logged -= log.first.value.permits
      log.remove(log.first)
    }
    // Fractional weights would otherwise leave their rounding errors behind for good.
    this.logged = (log.size === 0 ? 0 : this.logged) + permits
    const latest = log.last?.value
    if (latest === undefined || now - latest.firstAt >= this.length / BATCHES) {
      log.append({ firstAt: now, lastAt: now, permits })
    } else {
      latest.lastAt = now
      latest.permits += permits
    }
  }

  refund(_now: number, permits: number): void {
    for (let node = this.log.last, left = permits; node !== undefined && left > 0; node = node.previous) {
      const refunded = Math.min(left, node.value.permits)
      node.value.permits -= refunded
      this.logged -= refunded
      left -= refunded
    }
  }

  copy(settings: Settings): RateAlgorithm {
    const copy = new SlidingWindow(0, settings)
    for (let node = this.log.first; node !== undefined; node = node.next) copy.log.append({ ...node.value })
    copy.logged = this.logged
    return copy
  }

  resize(_now: number, settings: Settings): void {
    this.capacity = settings.capacity
    this.length = toMillis(settings.window)
  }

  private hasExpired(batch: Batch, now: number): boolean {
    return batch.lastAt + this.length <= now + EPSILON
  }
}

const algorithms = { tokenBucket: TokenBucket, fixedWindow: FixedWindow, slidingWindow: SlidingWindow }

export const makeAlgorithm = (now: number, settings: Settings): RateAlgorithm =>
  new algorithms[strategyOf(settings)](now, settings)

/** Applies new settings. A change of strategy carries over the permits in use, so it grants no fresh burst. */
export const convertAlgorithm = (algorithm: RateAlgorithm, now: number, settings: Settings): RateAlgorithm => {
  if (strategyOf(settings) === algorithm.strategy) {
    algorithm.resize(now, settings)
    return algorithm
  }
  const next = makeAlgorithm(now, settings)
  next.take(now, Math.min(next.capacity, Math.ceil(algorithm.capacity - algorithm.available(now))))
  return next
}
