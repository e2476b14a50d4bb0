import * as Effect from "effect/Effect"
import type { RateLimited } from "../../../Errors.ts"
import {
  type Grant,
  isGrant,
  type Limiter,
  type LimiterListener,
  refusalsOnly,
  type RejectReason
} from "../../rateLimiter/limiter.ts"
import type { RateSettings } from "../../rateLimiter/settings.ts"
import { interruptExpired, refuseExpired, remainingMillis } from "../../deadline/context.ts"
import { millisOr } from "../../time/duration.ts"
import type { Timer } from "../../time/timerHeap.ts"
import { type AnyFiber, EPSILON, type Timers } from "../../time/timers.ts"
import { WaitQueue, type Counter, type Verdict } from "./waitQueue.ts"
import { Estimate } from "./estimate.ts"
import type { BatchClient, Batcher } from "./batcher.ts"
import { LocalShare } from "./fallbackLimit.ts"
import { type Answer, type Question, RECHECK } from "./rateScript.ts"

/** What the shared limiters of one name have in common. */
export interface Home {
  readonly exchange: Batcher
  readonly timers: Timers
  /** Whether calls are refused while Redis is unavailable. */
  readonly refuses: boolean
  /** The permits of the local meter that stand for one, which is how a node keeps to its share. */
  readonly markup: () => number
}

/**
 * A limiter whose count is in Redis. Calls queue here and take their permits when their turn comes, as at a
 * `Turnstile`. While Redis is unavailable the same queue is served from a local meter.
 */
export class SharedLimiter implements Limiter, BatchClient, Counter {
  private readonly home: Home
  private readonly key: string
  private readonly id: string
  private readonly listener: LimiterListener
  private readonly callers: WaitQueue
  private settings: RateSettings
  private estimate: Estimate
  private readonly local: LocalShare
  /** When a pause ends. A limiter and its `starts` share the object. */
  private readonly paused: { until: number }
  /** Serves the calls that have been admitted, and whose start has yet to be counted. */
  private starts: SharedLimiter | undefined
  /** Whether this is such a limiter. */
  private readonly countsStarts: boolean
  /** Refunded starts that Redis has yet to be told of. */
  private unreported = 0
  private ownPauseUntil = -Infinity
  private inLine = false
  private closed: boolean
  private turnTimer: Timer | undefined

  constructor(
    home: Home,
    key: string,
    id: string,
    settings: RateSettings,
    listener: LimiterListener,
    admissions?: SharedLimiter
  ) {
    const now = home.timers.now()
    this.home = home
    this.key = key
    this.id = id
    this.listener = listener
    this.settings = settings
    this.callers = new WaitQueue(this, home.exchange, home.timers)
    this.estimate = new Estimate(settings, now)
    this.countsStarts = admissions !== undefined
    this.local = admissions?.local.copy(settings) ?? new LocalShare(now, settings, home.markup)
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
    return this.callers.queued + (this.starts?.queued ?? 0)
  }

  get available(): number {
    const { exchange, refuses, timers } = this.home
    const now = timers.now()
    if (this.queued > 0 || this.pausedFor(now) > 0) return 0
    if (exchange.available) return Math.floor(this.estimate.available(now))
    return refuses ? 0 : Math.floor(Math.min(this.local.available(now), this.starts?.local.available(now) ?? Infinity))
  }

  get busy(): boolean {
    return this.callers.first !== undefined || this.starts?.busy === true
  }

  get isFull(): boolean {
    const now = this.home.timers.now()
    return !this.busy && this.pausedFor(now) === 0 && this.local.rested(now) && this.starts?.isFull !== false
  }

  get pausing(): boolean {
    return this.ownPauseUntil > this.home.timers.now()
  }

  pausedFor(now: number): number {
    const left = this.paused.until - now
    return left > EPSILON ? left : 0
  }

  count(): Effect.Effect<number> {
    // With no calls and no name, it takes nothing and leaves this limiter's place in the line alone.
    const asked = this.home.exchange.askOnce(() => ({ ...this.question(), asker: "", calls: [] }))
    return Effect.map(asked, (answer) => {
      if (answer !== undefined) this.note(answer, this.home.timers.now())
      return this.available
    })
  }

  takeNow(): boolean {
    return false
  }

  tryTake(permits: number, fiber: AnyFiber): Effect.Effect<boolean> {
    return this.enter(permits, fiber, 0, undefined, (verdict) =>
      Effect.sync(() => {
        if (verdict === "mayStart") this.listener.admitted(fiber, 0)
        return verdict === "mayStart"
      })
    )
  }

  take(permits: number, fiber: AnyFiber, onQueued?: () => void): Effect.Effect<Grant, RateLimited> {
    if (remainingMillis(fiber) === 0) return refuseExpired(fiber)
    const { timers } = this.home
    const since = timers.now()
    return this.enter(permits, fiber, millisOr(this.settings.maxWait, 0), onQueued, (verdict) =>
      Effect.suspend(() => {
        if (verdict === "expired") return interruptExpired(fiber)
        if (!isGrant(verdict)) return Effect.fail(this.listener.refused(fiber, verdict))
        this.listener.admitted(fiber, timers.now() - since)
        return Effect.succeed(verdict)
      })
    )
  }

  refundStart(permits: number): void {
    const now = this.home.timers.now()
    const starts = this.countStarts()
    starts.local.refund(now, permits)
    // These permits may end a shortage that it has heard of.
    starts.estimate.noteShortage(now, 0, 0)
    starts.unreported += permits
    starts.ask()
  }

  takeStart(permits: number, fiber: AnyFiber, onQueued?: () => void): Effect.Effect<unknown, RateLimited> {
    return this.countStarts().take(permits, fiber, onQueued)
  }

  pause(millis: number): void {
    this.ownPauseUntil = Math.max(this.ownPauseUntil, this.home.timers.now() + millis)
    this.paused.until = Math.max(this.paused.until, this.ownPauseUntil)
    this.home.exchange.notePause(this)
    this.ask()
  }

  reconfigure(settings: RateSettings): void {
    const now = this.home.timers.now()
    const before = this.estimate
    this.settings = settings
    this.local.reconfigure(now, settings)
    this.estimate = new Estimate(settings, now, before.available(now))
    this.starts?.reconfigure(settings)
    if (this.busy) this.callers.review(now, () => undefined)
    // Redis is told, so that it keeps what has been taken for as long as the new settings need it.
    if (!this.estimate.sameLimit(before)) this.home.exchange.remind(this)
  }

  close(): void {
    this.closed = true
    this.starts?.close()
    this.callers.review(this.home.timers.now(), () => undefined)
  }

  question(): Question {
    const now = this.home.timers.now()
    const { strategy, capacity, pace } = this.estimate
    const pause = Math.max(0, this.ownPauseUntil - now)
    const calls = this.callers.summary(now, capacity)
    const { key, id, countsStarts, unreported } = this
    this.unreported = 0
    return { key, asker: id, strategy, capacity, pace, pause, ...calls, refund: unreported, starts: countsStarts }
  }

  hear(answer: Answer): void {
    const now = this.home.timers.now()
    this.inLine = answer.inLine
    this.note(answer, now)
    this.estimate.noteShortage(now, answer.short, answer.wait)
    this.local.charge(now, answer.granted)
    this.starts?.local.charge(now, answer.mayStart)
    // Permits are not tied to calls, so those of a call that has given up meanwhile go to the next.
    let used = 0
    this.callers.review(now, (permits) => {
      if (used + permits > answer.granted * (1 + 1e-12)) return undefined
      used += permits
      return used > answer.mayStart * (1 + 1e-12) ? "mayQueue" : "mayStart"
    })
  }

  decideAlone(): void {
    const now = this.home.timers.now()
    this.inLine = false
    this.unreported = 0
    this.estimate.noteShortage(now, 0, 0)
    this.callers.review(now, (permits) => {
      const wait = this.local.take(now, permits)
      if (wait > 0) return void this.estimate.noteShortage(now, permits, wait)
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
    return this.home.refuses && !this.home.exchange.available ? "unavailable" : undefined
  }

  ask(): void {
    this.home.exchange.ask(this)
  }

  /** Asks again: now, or when the first call's turn is due. With no call left, that gives up the place in the line. */
  plan(now: number): void {
    const { exchange, timers } = this.home
    timers.cancel(this.turnTimer)
    this.turnTimer = undefined
    const first = this.callers.first?.value
    const wait = first === undefined ? 0 : this.knownWait(now, first.permits)
    if (first !== undefined && wait > 0) {
      this.turnTimer = timers.addPrompt(now + Math.min(wait, RECHECK), first.fiber, () => this.ask())
    } else if (first !== undefined || this.inLine) this.ask()
    else if (!this.pausing && this.unreported === 0) exchange.withdraw(this)
  }

  private countStarts(): SharedLimiter {
    const { home, key, id, settings, listener } = this
    return (this.starts ??= new SharedLimiter(home, key, `${id}+`, settings, refusalsOnly(listener), this))
  }

  private note({ pausedFor, available }: Answer, now: number): void {
    if (pausedFor > 0) this.paused.until = Math.max(this.paused.until, now + pausedFor)
    this.estimate.noteAvailable(now, available)
  }

  private enter<A, E>(
    permits: number,
    fiber: AnyFiber,
    maxWait: number,
    onQueued: (() => void) | undefined,
    outcome: (verdict: Verdict) => Effect.Effect<A, E>
  ): Effect.Effect<A, E> {
    return Effect.callback((resume) => {
      const leave = this.callers.enter(permits, fiber, maxWait, (verdict) => resume(outcome(verdict)), onQueued)
      return leave && Effect.sync(leave)
    })
  }
}
