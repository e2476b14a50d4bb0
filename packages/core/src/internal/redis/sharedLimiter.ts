import * as Effect from "effect/Effect"
import type { RateLimited } from "../../Errors.ts"
import type { Limiter, LimiterListener, Why } from "../rate/limiter.ts"
import type { RateSettings } from "../rate/settings.ts"
import { interruptExpired, refuseExpired, remainingMillis } from "../time/deadline.ts"
import { millisOr } from "../time/duration.ts"
import type { Timer } from "../time/timerHeap.ts"
import { type AnyFiber, EPSILON, type Timers } from "../time/timers.ts"
import { Callers, type Counter, type Verdict } from "./callers.ts"
import { Estimate } from "./estimate.ts"
import type { Asker, Exchange } from "./exchange.ts"
import { LocalShare } from "./localShare.ts"
import { type Answer, type Question, RECHECK } from "./rateScript.ts"

/** What the shared limiters of one name have in common. */
export interface Home {
  readonly exchange: Exchange
  readonly timers: Timers
  /** Whether calls are refused while Redis is unavailable. */
  readonly refuses: boolean
  /** The permits of the local meter that stand for one, which is how a node keeps to its share. */
  readonly markup: () => number
}

/** What a limiter and its renewals both go by. */
interface Common {
  readonly local: LocalShare
  pausedUntil: number
}

/**
 * A limiter whose count is in Redis. Calls queue here and take their permits when their turn comes, as at a
 * `Turnstile`. While Redis is unavailable the same queue is served from a local meter.
 */
export class SharedLimiter implements Limiter, Asker, Counter {
  private readonly home: Home
  private readonly key: string
  private readonly id: string
  private readonly listener: LimiterListener
  private readonly callers: Callers
  private settings: RateSettings
  private estimate: Estimate
  private readonly common: Common
  /** Serves the calls that renew their permits, which neither queue behind new calls nor are refused as those were. */
  private renewals: SharedLimiter | undefined
  /** Whether this is such a limiter. */
  private readonly renews: boolean
  /** Reserved permits that Redis has yet to be told of. */
  private unreported = 0
  private ownPauseUntil = -Infinity
  private inLine = false
  private closed = false
  private turnTimer: Timer | undefined

  constructor(home: Home, key: string, id: string, settings: RateSettings, listener: LimiterListener, common?: Common) {
    const now = home.timers.now()
    this.home = home
    this.key = key
    this.id = id
    this.listener = listener
    this.settings = settings
    this.callers = new Callers(this, home.exchange, home.timers)
    this.estimate = new Estimate(settings, now)
    this.renews = common !== undefined
    this.common = common ?? { local: new LocalShare(now, settings, home.markup), pausedUntil: -Infinity }
  }

  get capacity(): number {
    return this.settings.capacity
  }

  get maxQueue(): number {
    return this.settings.maxQueue ?? 1000
  }

  get queued(): number {
    return this.callers.queued + (this.renewals?.queued ?? 0)
  }

  get available(): number {
    const { exchange, refuses, timers } = this.home
    const now = timers.now()
    if (this.queued > 0 || this.pausedFor(now) > 0) return 0
    if (exchange.available) return Math.floor(this.estimate.available(now))
    return refuses ? 0 : Math.floor(this.common.local.available(now))
  }

  get busy(): boolean {
    return this.callers.first !== undefined || this.renewals?.busy === true
  }

  get rested(): boolean {
    const now = this.home.timers.now()
    return !this.busy && this.pausedFor(now) === 0 && this.common.local.rested(now)
  }

  get pausing(): boolean {
    return this.ownPauseUntil > this.home.timers.now()
  }

  pausedFor(now: number): number {
    const left = this.common.pausedUntil - now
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
        if (verdict === "admitted") this.listener.admitted(fiber, 0)
        return verdict === "admitted"
      })
    )
  }

  take(permits: number, fiber: AnyFiber, onQueued?: () => void): Effect.Effect<void, RateLimited> {
    if (remainingMillis(fiber) === 0) return refuseExpired(fiber)
    const { timers } = this.home
    const since = timers.now()
    return this.enter(permits, fiber, millisOr(this.settings.maxWait, 0), onQueued, (verdict) =>
      Effect.suspend(() => {
        if (verdict === "expired") return interruptExpired(fiber)
        if (verdict !== "admitted") return Effect.fail(this.listener.refused(fiber, verdict))
        this.listener.admitted(fiber, timers.now() - since)
        return Effect.void
      })
    )
  }

  reserve(permits: number): void {
    const now = this.home.timers.now()
    this.common.local.reserve(now, permits)
    const renewals = this.forRenewals()
    // These permits may end a shortage that it has heard of.
    renewals.estimate.noteShortage(now, 0, 0)
    renewals.unreported += permits
    renewals.ask()
  }

  renew(permits: number, fiber: AnyFiber, onQueued: () => void): Effect.Effect<void, RateLimited> {
    return this.forRenewals().take(permits, fiber, onQueued)
  }

  pause(millis: number): void {
    this.ownPauseUntil = Math.max(this.ownPauseUntil, this.home.timers.now() + millis)
    this.common.pausedUntil = Math.max(this.common.pausedUntil, this.ownPauseUntil)
    this.home.exchange.notePause(this)
    this.ask()
  }

  reconfigure(settings: RateSettings): void {
    const now = this.home.timers.now()
    const before = this.estimate
    this.settings = settings
    this.common.local.reconfigure(now, settings)
    this.estimate = new Estimate(settings, now, before.available(now))
    this.renewals?.reconfigure(settings)
    if (this.busy) this.callers.review(now, () => false)
    // Redis is told, so that it keeps what has been taken for as long as the new settings need it.
    if (!this.estimate.sameLimit(before)) this.home.exchange.remind(this)
  }

  close(): void {
    this.closed = true
    this.renewals?.close()
    this.callers.review(this.home.timers.now(), () => false)
  }

  question(): Question {
    const now = this.home.timers.now()
    const { strategy, capacity, pace } = this.estimate
    const pause = Math.max(0, this.ownPauseUntil - now)
    const calls = this.callers.summary(now, capacity)
    const { key, id, renews, unreported } = this
    this.unreported = 0
    return { key, asker: id, strategy, capacity, pace, pause, ...calls, reserve: unreported, renews }
  }

  hear(answer: Answer): void {
    const now = this.home.timers.now()
    this.inLine = answer.inLine
    this.note(answer, now)
    this.estimate.noteShortage(now, answer.short, answer.wait)
    if (this.renews) this.common.local.refund(now, answer.granted)
    this.common.local.charge(now, answer.granted)
    // Permits are not tied to calls, so those of a call that has given up meanwhile go to the next.
    let left = answer.granted * (1 + 1e-12)
    this.callers.review(now, (permits) => permits <= left && (left -= permits) >= 0)
  }

  decideAlone(): void {
    const now = this.home.timers.now()
    this.inLine = false
    this.unreported = 0
    this.estimate.noteShortage(now, 0, 0)
    this.callers.review(now, (permits) => {
      if (this.renews) this.common.local.refund(now, permits)
      const wait = this.common.local.take(now, permits)
      if (wait > 0) this.estimate.noteShortage(now, permits, wait)
      return wait === 0
    })
  }

  knownWait(now: number, permits: number): number {
    return Math.max(this.pausedFor(now), this.estimate.wait(now, permits))
  }

  bar(permits: number): Why | undefined {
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
      this.turnTimer = timers.add(now + Math.min(wait, RECHECK), first.fiber, () => this.ask())
    } else if (first !== undefined || this.inLine) this.ask()
    else if (!this.pausing && this.unreported === 0) exchange.withdraw(this)
  }

  private forRenewals(): SharedLimiter {
    if (this.renewals !== undefined) return this.renewals
    const listener: LimiterListener = { admitted() {}, refused: (fiber, why) => this.listener.refused(fiber, why) }
    this.renewals = new SharedLimiter(this.home, this.key, `${this.id}+`, this.settings, listener, this.common)
    this.renewals.closed = this.closed
    return this.renewals
  }

  private note({ pausedFor, available }: Answer, now: number): void {
    if (pausedFor > 0) this.common.pausedUntil = Math.max(this.common.pausedUntil, now + pausedFor)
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
