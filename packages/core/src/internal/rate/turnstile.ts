import * as Effect from "effect/Effect"
import type { RateLimited } from "../../Errors.ts"
import { type Link, LinkedList } from "../concurrency/linkedList.ts"
import { interruptExpired, refuseExpired, remainingMillis } from "../time/deadline.ts"
import { millisOr } from "../time/duration.ts"
import type { Timer } from "../time/timerHeap.ts"
import { type AnyFiber, EPSILON, type Timers } from "../time/timers.ts"
import type { Limiter, LimiterListener, Why } from "./limiter.ts"
import { makeMeter, type Meter, remeter } from "./meters.ts"
import type { RateSettings } from "./settings.ts"

interface Waiter {
  readonly permits: number
  readonly fiber: AnyFiber
  /** Whether it was admitted before, and so goes ahead of those that were not. */
  readonly renewal: boolean
  readonly wake: (verdict: "admitted" | "tooHeavy" | "closed") => void
  timer: Timer | undefined
}

/**
 * A meter with a queue, first in, first out. Permits are taken when a call's turn comes and not when it joins, so a
 * call that gives up costs the others nothing.
 */
export class Turnstile implements Limiter {
  private meter: Meter
  private maxWait = 0
  private maxQueue = 0
  private pausedUntil = -Infinity
  private closed = false
  private readonly queue = new LinkedList<Waiter>()
  private queuedPermits = 0
  private turnTimer: Timer | undefined
  private readonly timers: Timers
  private readonly listener: LimiterListener

  constructor(settings: RateSettings, timers: Timers, listener: LimiterListener) {
    this.timers = timers
    this.listener = listener
    this.meter = makeMeter(timers.now(), settings)
    this.reconfigure(settings)
  }

  get capacity(): number {
    return this.meter.capacity
  }

  get queued(): number {
    return this.queue.size
  }

  get available(): number {
    const now = this.timers.now()
    return this.queue.size > 0 || this.pausedFor(now) > 0 ? 0 : Math.floor(this.meter.available(now))
  }

  get busy(): boolean {
    return this.queue.size > 0
  }

  get rested(): boolean {
    return this.available >= this.meter.capacity
  }

  count(): Effect.Effect<number> {
    return Effect.succeed(this.available)
  }

  pausedFor(now: number): number {
    return this.pausedUntil - now > EPSILON ? this.pausedUntil - now : 0
  }

  reconfigure(settings: RateSettings): void {
    this.meter = remeter(this.meter, this.timers.now(), settings)
    this.maxWait = millisOr(settings.maxWait, 0)
    this.maxQueue = settings.maxQueue ?? 1000
    this.serve()
  }

  pause(millis: number): void {
    this.pausedUntil = Math.max(this.pausedUntil, this.timers.now() + millis)
    this.serve()
  }

  close(): void {
    this.closed = true
    this.serve()
  }

  takeNow(permits: number, fiber: AnyFiber): boolean {
    if (this.queue.size > 0 || !this.charge(this.timers.now(), permits)) return false
    this.listener.admitted(fiber, 0)
    return true
  }

  tryTake(permits: number, fiber: AnyFiber): Effect.Effect<boolean> {
    return Effect.succeed(this.takeNow(permits, fiber))
  }

  take(permits: number, fiber: AnyFiber, onQueued?: () => void): Effect.Effect<void, RateLimited> {
    return this.takeInTurn(permits, fiber, false, onQueued)
  }

  reserve(permits: number): void {
    const now = this.timers.now()
    this.meter.reserve(now, permits)
    const first = this.queue.first?.value
    if (first?.renewal !== true) return
    this.meter.refund(now, first.permits)
    this.serve()
  }

  renew(permits: number, fiber: AnyFiber, onQueued: () => void): Effect.Effect<void, RateLimited> | undefined {
    const now = this.timers.now()
    this.meter.refund(now, permits)
    if (this.queue.first?.value.renewal === true || !this.charge(now, permits)) {
      return this.takeInTurn(permits, fiber, true, onQueued)
    }
    return undefined
  }

  /** Takes permits if they are there, whoever may be waiting. */
  private charge(now: number, permits: number): boolean {
    if (this.closed || permits > this.meter.capacity || this.waitFor(now, permits) > 0) return false
    this.meter.take(now, permits)
    return true
  }

  /** The waiter that a call would go in front of, if any, and the permits of those that it would stand behind. */
  private placeFor(renewal: boolean): { readonly behind: Link<Waiter> | undefined; readonly ahead: number } {
    if (!renewal) return { behind: undefined, ahead: this.queuedPermits }
    let behind = this.queue.first
    let ahead = 0
    for (; behind?.value.renewal === true; behind = behind.next) ahead += behind.value.permits
    return { behind, ahead }
  }

  private takeInTurn(
    permits: number,
    fiber: AnyFiber,
    renewal: boolean,
    onQueued: (() => void) | undefined
  ): Effect.Effect<void, RateLimited> {
    return Effect.callback((resume) => {
      const left = remainingMillis(fiber)
      if (left === 0) return resume(refuseExpired(fiber))
      if (!renewal && this.takeNow(permits, fiber)) return resume(Effect.void)
      const refuse = (why: Why) => Effect.failSync(() => this.listener.refused(fiber, why))
      if (this.closed) return resume(refuse("closed"))
      if (permits > this.meter.capacity) return resume(refuse("tooHeavy"))

      const since = this.timers.now()
      const { maxWait } = this
      const { behind, ahead } = this.placeFor(renewal)
      const wait = this.waitFor(since, ahead + permits)
      const full = !renewal && this.queue.size >= this.maxQueue
      if (wait > maxWait + EPSILON || wait >= left - EPSILON || full) return resume(refuse(wait))

      const admit = renewal ? Effect.void : Effect.sync(() => this.listener.admitted(fiber, this.timers.now() - since))
      const wake: Waiter["wake"] = (verdict) =>
        fiber.currentDispatcher.scheduleTask(() => resume(verdict === "admitted" ? admit : refuse(verdict)), 0)
      const waiter: Waiter = { permits, fiber, renewal, wake, timer: undefined }
      const place = this.queue.insertBefore(behind, waiter)
      this.queuedPermits += permits
      onQueued?.()
      // A pause, new settings or uneven weights can make the turn come later than it was reckoned to.
      waiter.timer = this.timers.add(since + Math.min(maxWait, left), fiber, () => {
        this.serve()
        if (!this.leave(place)) return
        const retryAfter = this.waitFor(this.timers.now(), this.queuedPermits + permits)
        resume(maxWait < left ? refuse(retryAfter) : Effect.suspend(() => interruptExpired(fiber)))
      })
      if (renewal || this.queue.size === 1) this.serve()
      return Effect.sync(() => void this.leave(place))
    })
  }

  private waitFor(now: number, permits: number): number {
    const wait = this.meter.readyAt(Math.max(now, this.pausedUntil), permits) - now
    return wait > EPSILON ? wait : 0
  }

  /** Takes a call out of the queue, and returns false if its turn had already come. */
  private leave(place: Link<Waiter>): boolean {
    if (place.value.timer === undefined) return false
    this.dequeue(place)
    this.serve()
    return true
  }

  private dequeue(place: Link<Waiter>): Waiter {
    const waiter = place.value
    this.queue.remove(place)
    this.queuedPermits = this.queue.size === 0 ? 0 : this.queuedPermits - waiter.permits
    this.timers.cancel(waiter.timer)
    waiter.timer = undefined
    return waiter
  }

  /** Admits those whose turn has come, and sets the timer for the next. */
  private serve(): void {
    this.timers.cancel(this.turnTimer)
    this.turnTimer = undefined
    const now = this.timers.now()
    for (let place = this.queue.first; place !== undefined; place = this.queue.first) {
      const { permits, fiber } = place.value
      if (this.closed || permits > this.meter.capacity) {
        this.dequeue(place).wake(this.closed ? "closed" : "tooHeavy")
        continue
      }
      const wait = this.waitFor(now, permits)
      if (wait > 0) {
        this.turnTimer = this.timers.add(now + wait, fiber, () => this.serve())
        return
      }
      this.meter.take(now, permits)
      this.dequeue(place).wake("admitted")
    }
  }
}
