import * as Effect from "effect/Effect"
import type { RateLimited } from "../../Errors.ts"
import type { Settings } from "../../RateLimiter.ts"
import { LinkedList, type ListNode } from "../collections/linkedList.ts"
import { interruptExpired, interruptBeforeStart, remainingMillis } from "../deadline/context.ts"
import type { AnyFiber } from "../runtime/fibers.ts"
import { millisOr } from "../time/duration.ts"
import type { Timer } from "../time/timerHeap.ts"
import { EPSILON, type Timers } from "../time/timers.ts"
import { convertAlgorithm, makeAlgorithm, type RateAlgorithm } from "./algorithms.ts"
import {
  type Grant,
  isGrant,
  type Limiter,
  type LimiterListener,
  rejectionsOnly,
  type RejectReason
} from "./limiter.ts"

interface Waiter {
  readonly permits: number
  readonly fiber: AnyFiber
  readonly wake: (result: Grant | "tooHeavy" | "closed") => void
  timer: Timer | undefined
}

/**
 * A rate limiter in this process, with a first-in-first-out queue. Permits are taken when a call is admitted and not
 * when it queues, so a call that leaves the queue costs the others nothing.
 */
export class LocalLimiter implements Limiter {
  private algorithm: RateAlgorithm
  private settings: Settings
  /** Counts starts, once they have differed from admissions. See `Limiter`. */
  private starts: LocalLimiter | undefined
  private maxWait = 0
  private maxQueue = 0
  private pausedUntil = -Infinity
  private closed = false
  private readonly queue = new LinkedList<Waiter>()
  private queuedPermits = 0
  private admitTimer: Timer | undefined
  private readonly timers: Timers
  private readonly listener: LimiterListener

  constructor(settings: Settings, timers: Timers, listener: LimiterListener) {
    this.timers = timers
    this.listener = listener
    this.settings = settings
    this.algorithm = makeAlgorithm(timers.now(), settings)
    this.reconfigure(settings)
  }

  get capacity(): number {
    return this.algorithm.capacity
  }

  get queued(): number {
    return this.queue.size + (this.starts?.queued ?? 0)
  }

  get available(): number {
    const now = this.timers.now()
    if (this.queue.size > 0 || this.pausedFor(now) > 0) return 0
    return Math.min(Math.floor(this.algorithm.available(now)), this.starts?.available ?? Infinity)
  }

  get busy(): boolean {
    return this.queued > 0
  }

  get isFull(): boolean {
    return this.available >= this.algorithm.capacity
  }

  count(): Effect.Effect<number> {
    return Effect.succeed(this.available)
  }

  pausedFor(now: number): number {
    return this.pausedUntil - now > EPSILON ? this.pausedUntil - now : 0
  }

  reconfigure(settings: Settings): void {
    this.algorithm = convertAlgorithm(this.algorithm, this.timers.now(), settings)
    this.maxWait = millisOr(settings.maxWait, 0)
    this.maxQueue = settings.maxQueue ?? 1000
    this.settings = settings
    this.starts?.reconfigure({ ...settings, maxQueue: Infinity })
    this.admitWaiters()
  }

  pause(millis: number): void {
    this.pausedUntil = Math.max(this.pausedUntil, this.timers.now() + millis)
    this.starts?.pause(millis)
    this.admitWaiters()
  }

  close(): void {
    this.closed = true
    this.starts?.close()
    this.admitWaiters()
  }

  takeNow(permits: number, fiber: AnyFiber): boolean {
    const now = this.timers.now()
    if (!this.canTake(now, permits) || this.starts?.canTake(now, permits) === false) return false
    this.charge(now, permits)
    this.listener.admitted(fiber, 0)
    return true
  }

  tryTake(permits: number, fiber: AnyFiber): Effect.Effect<boolean> {
    return Effect.succeed(this.takeNow(permits, fiber))
  }

  take(permits: number, fiber: AnyFiber, onQueued?: () => void): Effect.Effect<Grant, RateLimited> {
    return Effect.callback((resume) => {
      const left = remainingMillis(fiber)
      if (left === 0) return resume(interruptBeforeStart(fiber))
      const since = this.timers.now()
      if (this.canTake(since, permits)) {
        const grant = this.charge(since, permits)
        this.listener.admitted(fiber, 0)
        return resume(Effect.succeed(grant))
      }
      const reject = (reason: RejectReason) => Effect.failSync(() => this.listener.rejected(fiber, reason))
      if (this.closed) return resume(reject("closed"))
      if (permits > this.algorithm.capacity) return resume(reject("tooHeavy"))

      const { maxWait } = this
      const wait = this.waitFor(since, this.queuedPermits + permits)
      if (wait > maxWait + EPSILON || wait >= left - EPSILON || this.queue.size >= this.maxQueue) {
        return resume(reject(wait))
      }

      const admit = Effect.sync(() => this.listener.admitted(fiber, this.timers.now() - since))
      const wake: Waiter["wake"] = (result) =>
        fiber.currentDispatcher.scheduleTask(
          () => resume(isGrant(result) ? Effect.as(admit, result) : reject(result)),
          0
        )
      const waiter: Waiter = { permits, fiber, wake, timer: undefined }
      const node = this.queue.append(waiter)
      this.queuedPermits += permits
      onQueued?.()
      // A pause, new settings or uneven weights can make the wait longer than was estimated.
      waiter.timer = this.timers.add(since + Math.min(maxWait, left), fiber, () => {
        this.admitWaiters()
        if (!this.leave(node)) return
        const retryAfter = this.waitFor(this.timers.now(), this.queuedPermits + permits)
        resume(maxWait < left ? reject(retryAfter) : Effect.suspend(() => interruptExpired(fiber)))
      })
      if (this.queue.size === 1) this.admitWaiters()
      return Effect.sync(() => void this.leave(node))
    })
  }

  refundStart(permits: number): void {
    const starts = this.countStarts()
    starts.algorithm.refund(this.timers.now(), permits)
    starts.admitWaiters()
  }

  takeStart(permits: number, fiber: AnyFiber, onQueued?: () => void): Effect.Effect<unknown, RateLimited> | undefined {
    const starts = this.countStarts()
    return starts.takeNow(permits, fiber) ? undefined : starts.take(permits, fiber, onQueued)
  }

  private countStarts(): LocalLimiter {
    if (this.starts !== undefined) return this.starts
    const starts = new LocalLimiter(
      { ...this.settings, maxQueue: Infinity },
      this.timers,
      rejectionsOnly(this.listener)
    )
    starts.algorithm = this.algorithm.copy(this.settings)
    starts.pausedUntil = this.pausedUntil
    starts.closed = this.closed
    return (this.starts = starts)
  }

  /** Whether a new call can have permits without waiting. */
  private canTake(now: number, permits: number): boolean {
    return (
      this.queue.size === 0 && !this.closed && permits <= this.algorithm.capacity && this.waitFor(now, permits) === 0
    )
  }

  /** Counts an admission, and its start too if the limit on starts allows that. */
  private charge(now: number, permits: number): Grant {
    this.algorithm.take(now, permits)
    if (this.starts === undefined) return "mayStart"
    return this.starts.canTake(now, permits) ? this.starts.charge(now, permits) : "mayQueue"
  }

  private waitFor(now: number, permits: number): number {
    const wait = this.algorithm.readyAt(Math.max(now, this.pausedUntil), permits) - now
    return wait > EPSILON ? wait : 0
  }

  /** Removes a call from the queue, and returns false if it has already been removed. */
  private leave(node: ListNode<Waiter>): boolean {
    if (node.value.timer === undefined) return false
    this.dequeue(node)
    this.admitWaiters()
    return true
  }

  private dequeue(node: ListNode<Waiter>): Waiter {
    const waiter = node.value
    this.queue.remove(node)
    this.queuedPermits = this.queue.size === 0 ? 0 : this.queuedPermits - waiter.permits
    this.timers.cancel(waiter.timer)
    waiter.timer = undefined
    return waiter
  }

  /** Admits the waiters whose permits are available, and sets the timer for the next waiter. */
  private admitWaiters(): void {
    this.timers.cancel(this.admitTimer)
    this.admitTimer = undefined
    const now = this.timers.now()
    for (let node = this.queue.first; node !== undefined; node = this.queue.first) {
      const { permits, fiber } = node.value
      if (this.closed || permits > this.algorithm.capacity) {
        this.dequeue(node).wake(this.closed ? "closed" : "tooHeavy")
        continue
      }
      const wait = this.waitFor(now, permits)
      if (wait > 0) {
        this.admitTimer = this.timers.addWithoutReadDelay(now + wait, fiber, () => this.admitWaiters())
        return
      }
      this.dequeue(node).wake(this.charge(now, permits))
    }
  }
}
