/** A rate limiter whose count is in Redis. */
import * as Effect from "effect/Effect"
import type { RateLimited } from "../../../Errors.ts"
import type { Settings as RateSettings } from "../../../RateLimiter.ts"
import type { Settings } from "../../../redis/RedisSharing.ts"
import { interruptExpired, interruptBeforeStart, remainingMillis } from "../../deadline/context.ts"
import {
  type Grant,
  isGrant,
  type Limiter,
  type LimiterListener,
  rejectionsOnly,
  type RejectReason
} from "../../rateLimiter/limiter.ts"
import type { AnyFiber } from "../../runtime/fibers.ts"
import { millisOr } from "../../time/duration.ts"
import type { Timer } from "../../time/timerHeap.ts"
import { EPSILON, type Timers } from "../../time/timers.ts"
import type { BatchClient, Batcher } from "./batcher.ts"
import { CountEstimate, LocalShare } from "./localCount.ts"
import { MAX_POLL_INTERVAL, type PermitReply, type PermitRequest } from "./rateScript.ts"
import { type WaitOutcome, WaitQueue, type WaitQueueOwner } from "./waitQueue.ts"

/** What the shared limiters of one name have in common. */
export interface SharedLimiterContext {
  readonly batcher: Batcher
  readonly timers: Timers
  readonly whenUnavailable: Settings["whenUnavailable"]
  /** What one permit costs in the local fallback, which is how a node keeps to its share. */
  readonly permitCost: () => number
}

/**
 * Calls queue in this process, and take their permits from Redis when they reach the front, as they would at a
 * `LocalLimiter`. While Redis is unavailable, the same queue is served from `LocalShare`.
 */
export class SharedLimiter implements Limiter, BatchClient, WaitQueueOwner {
  private readonly context: SharedLimiterContext
  private readonly key: string
  private readonly id: string
  private readonly listener: LimiterListener
  private readonly waiters: WaitQueue
  private settings: RateSettings
  private estimate: CountEstimate
  private readonly local: LocalShare
  /** When a pause ends. A limiter and its `starts` share the object. */
  private readonly paused: { until: number }
  /** A second limiter on the same key, for calls that were admitted but whose starts are not yet counted. */
  private starts: SharedLimiter | undefined
  /** Whether this limiter is the `starts` of another. */
  private readonly countsStarts: boolean
  /** Refunded starts that have not yet been sent to Redis. */
  private pendingRefund = 0
  /** Whether starts were granted with admissions since the last reply. Those whose calls then queue are refunded. */
  private refundLikely = false
  private ownPauseUntil = -Infinity
  private inNodeQueue = false
  private closed: boolean
  private pollTimer: Timer | undefined

  constructor(
    context: SharedLimiterContext,
    key: string,
    id: string,
    settings: RateSettings,
    listener: LimiterListener,
    admissions?: SharedLimiter
  ) {
    const now = context.timers.now()
    this.context = context
    this.key = key
    this.id = id
    this.listener = listener
    this.settings = settings
    this.waiters = new WaitQueue(this, context.batcher, context.timers)
    this.estimate = new CountEstimate(settings, now)
    this.countsStarts = admissions !== undefined
    this.local = admissions?.local.copy(settings) ?? new LocalShare(now, settings, context.permitCost)
    this.paused = admissions?.paused ?? { until: -Infinity }
    this.closed = admissions?.closed ?? false
  }

  get capacity(): number {
    return this.settings.capacity
  }

  get maxQueue(): number {
    return this.countsStarts ? Infinity : (this.settings.maxQueue ?? 1000)
  }

  get queued(): number {
    return this.waiters.queued + (this.starts?.queued ?? 0)
  }

  get available(): number {
    const { batcher, whenUnavailable, timers } = this.context
    const now = timers.now()
    if (this.queued > 0 || this.pausedFor(now) > 0) return 0
    if (batcher.available) return Math.floor(this.estimate.available(now))
    if (whenUnavailable === "refuse") return 0
    return Math.floor(Math.min(this.local.available(now), this.starts?.local.available(now) ?? Infinity))
  }

  get busy(): boolean {
    return this.waiters.first !== undefined || this.starts?.busy === true
  }

  get isFull(): boolean {
    const now = this.context.timers.now()
    return !this.busy && this.pausedFor(now) === 0 && this.local.isFull(now) && this.starts?.isFull !== false
  }

  get hasOwnPause(): boolean {
    return this.ownPauseUntil > this.context.timers.now()
  }

  pausedFor(now: number): number {
    const left = this.paused.until - now
    return left > EPSILON ? left : 0
  }

  count(): Effect.Effect<number> {
    // With no calls and no id, the request takes no permits and keeps this limiter's position in the node queue.
    const requested = this.context.batcher.requestOnce(() => ({ ...this.buildRequest(), limiterId: "", calls: [] }))
    return Effect.map(requested, (reply) => {
      if (reply !== undefined) this.recordReply(reply, this.context.timers.now())
      return this.available
    })
  }

  takeNow(): boolean {
    return false
  }

  tryTake(permits: number, fiber: AnyFiber): Effect.Effect<boolean> {
    return this.enqueue(permits, fiber, 0, undefined, (outcome) =>
      Effect.sync(() => {
        if (outcome === "mayStart") this.listener.admitted(fiber, 0)
        return outcome === "mayStart"
      })
    )
  }

  take(permits: number, fiber: AnyFiber, onQueued?: () => void): Effect.Effect<Grant, RateLimited> {
    if (remainingMillis(fiber) === 0) return interruptBeforeStart(fiber)
    const { timers } = this.context
    const since = timers.now()
    return this.enqueue(permits, fiber, millisOr(this.settings.maxWait, 0), onQueued, (outcome) =>
      Effect.suspend(() => {
        if (outcome === "expired") return interruptExpired(fiber)
        if (!isGrant(outcome)) return Effect.fail(this.listener.rejected(fiber, outcome))
        this.listener.admitted(fiber, timers.now() - since)
        return Effect.succeed(outcome)
      })
    )
  }

  refundStart(permits: number): void {
    const now = this.context.timers.now()
    const starts = this.getStartLimiter()
    starts.local.refund(now, permits)
    // The refund may end a shortage, so forget the one that was recorded.
    starts.estimate.recordShortage(now, 0, 0)
    starts.pendingRefund += permits
    starts.requestPermits()
  }

  takeStart(permits: number, fiber: AnyFiber, onQueued?: () => void): Effect.Effect<unknown, RateLimited> {
    return this.getStartLimiter().take(permits, fiber, onQueued)
  }

  pause(millis: number): void {
    this.ownPauseUntil = Math.max(this.ownPauseUntil, this.context.timers.now() + millis)
    this.paused.until = Math.max(this.paused.until, this.ownPauseUntil)
    this.context.batcher.trackPause(this)
    this.requestPermits()
  }

  reconfigure(settings: RateSettings): void {
    const now = this.context.timers.now()
    const before = this.estimate
    this.settings = settings
    this.local.reconfigure(now, settings)
    this.estimate = new CountEstimate(settings, now, before.available(now))
    this.starts?.reconfigure(settings)
    if (this.busy) this.waiters.settleWaiters(now, () => undefined)
    // Send the new limit to Redis, so that it keeps the count for as long as the new settings need.
    if (!this.estimate.sameLimit(before)) this.context.batcher.enqueueLowPriority(this)
  }

  close(): void {
    this.closed = true
    this.starts?.close()
    this.waiters.settleWaiters(this.context.timers.now(), () => undefined)
  }

  buildRequest(): PermitRequest {
    const now = this.context.timers.now()
    const { strategy, capacity, pace } = this.estimate
    const pause = Math.max(0, this.ownPauseUntil - now)
    const calls = this.waiters.summarize(now, capacity)
    const { key, id: limiterId, countsStarts: starts, pendingRefund: refund } = this
    this.pendingRefund = 0
    return { key, limiterId, strategy, capacity, pace, pause, ...calls, refund, starts }
  }

  onReply(reply: PermitReply): void {
    const now = this.context.timers.now()
    this.inNodeQueue = reply.inNodeQueue
    this.recordReply(reply, now)
    // A shortage that a refund may end must reject no call, so Redis is asked again.
    this.estimate.recordShortage(now, reply.deniedPermits, this.refundLikely || this.pendingRefund > 0 ? 0 : reply.wait)
    this.refundLikely = false
    if (this.starts !== undefined && reply.mayStart > 0) this.starts.refundLikely = true
    this.local.charge(now, reply.granted)
    this.starts?.local.charge(now, reply.mayStart)
    // Permits are not tied to calls, so those granted for a call that has since left go to the next.
    let used = 0
    this.waiters.settleWaiters(now, (permits) => {
      if (used + permits > reply.granted * (1 + 1e-12)) return undefined
      used += permits
      return used > reply.mayStart * (1 + 1e-12) ? "mayQueue" : "mayStart"
    })
  }

  decideLocally(): void {
    const now = this.context.timers.now()
    this.inNodeQueue = false
    this.pendingRefund = 0
    this.estimate.recordShortage(now, 0, 0)
    this.waiters.settleWaiters(now, (permits) => {
      const wait = this.local.take(now, permits)
      if (wait > 0) return void this.estimate.recordShortage(now, permits, wait)
      const { starts } = this
      return starts === undefined || (!starts.busy && starts.local.take(now, permits) === 0) ? "mayStart" : "mayQueue"
    })
  }

  knownWait(now: number, permits: number): number {
    return Math.max(this.pausedFor(now), this.estimate.wait(now, permits))
  }

  rejectReason(permits: number): RejectReason | undefined {
    if (this.closed) return "closed"
    if (permits > this.capacity) return "tooHeavy"
    return this.context.whenUnavailable === "refuse" && !this.context.batcher.available ? "unavailable" : undefined
  }

  requestPermits(): void {
    this.context.batcher.enqueue(this)
  }

  /** Schedules the next request for when the first call's permits are due. An empty request leaves the node queue. */
  scheduleRequest(now: number): void {
    const { batcher, timers } = this.context
    timers.cancel(this.pollTimer)
    this.pollTimer = undefined
    const first = this.waiters.first?.value
    const wait = first === undefined ? 0 : this.knownWait(now, first.permits)
    if (first !== undefined && wait > 0) {
      const at = now + Math.min(wait, MAX_POLL_INTERVAL)
      this.pollTimer = timers.addWithoutReadDelay(at, first.fiber, () => this.requestPermits())
    } else if (first !== undefined || this.inNodeQueue) this.requestPermits()
    else if (!this.hasOwnPause && this.pendingRefund === 0) batcher.dequeue(this)
  }

  private getStartLimiter(): SharedLimiter {
    const { context, key, id, settings, listener } = this
    return (this.starts ??= new SharedLimiter(context, key, `${id}+`, settings, rejectionsOnly(listener), this))
  }

  private recordReply({ pausedFor, available }: PermitReply, now: number): void {
    if (pausedFor > 0) this.paused.until = Math.max(this.paused.until, now + pausedFor)
    this.estimate.recordAvailable(now, available)
  }

  private enqueue<A, E>(
    permits: number,
    fiber: AnyFiber,
    maxWait: number,
    onQueued: (() => void) | undefined,
    toEffect: (outcome: WaitOutcome) => Effect.Effect<A, E>
  ): Effect.Effect<A, E> {
    return Effect.callback((resume) => {
      const leave = this.waiters.add(permits, fiber, maxWait, (outcome) => resume(toEffect(outcome)), onQueued)
      return leave && Effect.sync(leave)
    })
  }
}
