/** The rate limiter as a stage, and the `Limiter` interface that the local and the Redis limiters implement. */
import * as Cause from "effect/Cause"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { RateLimited } from "../../Errors.ts"
import type { Event, Options, Settings } from "../../RateLimiter.ts"
import { remainingMillis } from "../deadline/context.ts"
import { invalidOptions } from "../options/validate.ts"
import type { AnyEffect, AnyExit, Call, Handler } from "../pipeline/call.ts"
import { retryAfterMillis, wasRejected } from "../pipeline/classify.ts"
import { type AdmissionDecision, afterWait, beforeWait } from "../pipeline/decisions.ts"
import { makePolicyError } from "../pipeline/localErrors.ts"
import type { AnyFiber } from "../runtime/fibers.ts"
import { AdmissionCounter, type Monitor } from "../telemetry/monitor.ts"
import { type DurationInput, formatMillis, millisOr, toMillis } from "../time/duration.ts"
import type { Timers } from "../time/timers.ts"

/** The milliseconds until a rejected call could be admitted, or the reason why that is not known. */
export type RejectReason = number | keyof typeof reasons

/** How the policy that owns a limiter reports admissions and rejections. */
export interface LimiterListener {
  readonly admitted: (fiber: AnyFiber, waitedMillis: number) => void
  readonly rejected: (fiber: AnyFiber, reason: RejectReason) => RateLimited
}

/** The listener for the limiter that counts starts, whose calls have already been reported as admitted. */
export const rejectionsOnly = (listener: LimiterListener): LimiterListener => ({
  admitted() {},
  rejected: (fiber, reason) => listener.rejected(fiber, reason)
})

/** How a call was admitted. `mayQueue` means that its start could not be counted yet, so it still needs `takeStart`. */
export type Grant = "mayStart" | "mayQueue"

export const isGrant = (result: unknown): result is Grant => result === "mayStart" || result === "mayQueue"

/**
 * A count of permits and the calls that wait for them, kept in this process or shared between nodes.
 *
 * A limiter bounds both the calls that are admitted and those that start. These are one count until a call first queues
 * in an inner stage, and two counts from then on. A single count would add a backlog's starts to the new calls, and so
 * reject traffic that is within the limit.
 */
export interface Limiter {
  readonly capacity: number
  readonly queued: number
  /** Whole permits that a new call could take without waiting, as far as this process knows. */
  readonly available: number
  /** Whether any call is waiting, for permits or for a reply from Redis. */
  readonly busy: boolean
  /** Whether the limiter has all of its permits, so that evicting it loses nothing. */
  readonly isFull: boolean
  pausedFor(now: number): number
  /** `available`, read from Redis if the limiter is shared. */
  count(): Effect.Effect<number>
  /** Takes permits if that can be done synchronously. */
  takeNow(permits: number, fiber: AnyFiber): boolean
  /** Takes permits if that needs no wait in the queue. */
  tryTake(permits: number, fiber: AnyFiber): Effect.Effect<boolean>
  /**
   * Takes permits, first in, first out. It rejects the call at once if the wait is known to outlast `maxWait` or the
   * deadline. It calls `onQueued` if the call has to queue.
   */
  take(permits: number, fiber: AnyFiber, onQueued?: () => void): Effect.Effect<Grant, RateLimited>
  /** Refunds the start that has just been counted for a call, because the call is joining a queue. */
  refundStart(permits: number): void
  /** `take`, for the start of a call that has been admitted. It returns undefined if that was done synchronously. */
  takeStart(permits: number, fiber: AnyFiber, onQueued?: () => void): Effect.Effect<unknown, RateLimited> | undefined
  /** Admits no call for `millis`. A longer pause already in force stays. */
  pause(millis: number): void
  reconfigure(settings: Settings): void
  /** Rejects the waiters, and all later calls. */
  close(): void
}

const reasons = {
  closed: "is closed. Keep the scope that made it open for as long as it is used.",
  tooHeavy: "can never admit this call, whose weight is above its capacity. Split the call, or raise capacity.",
  tooManyKeys: "has no room for another key, because calls are waiting on those that it has. Raise maxKeys.",
  unavailable: "cannot reach the count that it shares with other processes. Try again shortly.",
  backlog: "has too many calls waiting to hear from the count that it shares with other processes. Try again shortly."
}

const rejectionError = (policy: string, reason: RejectReason): RateLimited => {
  const subject = `Rate limiter "${policy}"`
  if (typeof reason !== "number")
    return makePolicyError(RateLimited, { policy, message: `${subject} ${reasons[reason]}` })
  const message = `${subject} has no permit left. Try again in ${formatMillis(reason)}.`
  return makePolicyError(RateLimited, { policy, message, retryAfter: Duration.millis(reason) })
}

const isAmount = (amount: number): boolean => Number.isFinite(amount) && amount >= 0

/** Returns the limiter for a call, or undefined if a keyed limiter cannot add the call's key. */
export type FindLimiter = () => Limiter | undefined

/** A limiter's admission of a call. If the call queues in an inner stage, its start is counted afterwards. */
class RateDecision implements AdmissionDecision {
  readonly outer: AdmissionDecision | undefined
  started = false
  /** Whether the call's start has yet to be counted. */
  mustRecheck = false
  private readonly stage: RateLimitStage
  private readonly find: FindLimiter
  private readonly permits: number

  constructor(outer: AdmissionDecision | undefined, stage: RateLimitStage, find: FindLimiter, permits: number) {
    this.outer = outer
    this.stage = stage
    this.find = find
    this.permits = permits
  }

  beforeQueue(): void {
    if (this.mustRecheck || this.started) return
    this.mustRecheck = true
    this.find()?.refundStart(this.permits)
  }

  recheck(fiber: AnyFiber, onQueued: () => void): AnyEffect | undefined {
    // A key's limiter may have been evicted during the wait.
    const limiter = this.find()
    if (limiter === undefined) return Effect.fail(this.stage.rejected(fiber, "tooManyKeys"))
    if (limiter.pausedFor(this.stage.timers.now()) > 0) this.beforeQueue()
    else if (!this.mustRecheck || this.started) return undefined
    // With `retry` or `hedge` inside the limiter, the first attempt has paid for all, and the rest only obey a pause.
    const wait = limiter.takeStart(this.started ? 0 : this.permits, fiber, onQueued)
    const counted = () => void (this.mustRecheck = false)
    return wait === undefined ? counted() : Effect.map(wait, counted)
  }
}

/** Validates arguments, takes permits and reports the result, for both the plain and the keyed rate limiter. */
export class RateLimitStage implements LimiterListener {
  options: Options
  readonly admissions: AdmissionCounter<RateLimited>
  readonly timers: Timers
  private readonly emitter: () => Monitor<unknown, Event>["emit"]

  constructor(options: Options, timers: Timers, emitter: () => Monitor<unknown, Event>["emit"]) {
    this.options = options
    this.timers = timers
    this.emitter = emitter
    this.admissions = new AdmissionCounter("rate_limiter", emitter)
  }

  admitted(fiber: AnyFiber, waitedMillis: number): void {
    this.admissions.admit(fiber, waitedMillis)
  }

  rejected(fiber: AnyFiber, reason: RejectReason): RateLimited {
    return this.admissions.reject(fiber, rejectionError(this.options.name, reason))
  }

  acquire(find: FindLimiter, permits: number): Effect.Effect<void, RateLimited> {
    if (!isAmount(permits)) return this.notAnAmount("permits")
    return Effect.withFiber((fiber) => {
      const limiter = find()
      if (limiter === undefined) return Effect.fail(this.rejected(fiber, "tooManyKeys"))
      return Effect.flatMap(limiter.take(permits, fiber), (grant) =>
        Effect.asVoid((grant === "mayQueue" && limiter.takeStart(permits, fiber)) || Effect.void)
      )
    })
  }

  tryAcquire(find: FindLimiter, permits: number): Effect.Effect<boolean> {
    if (!isAmount(permits)) return this.notAnAmount("permits")
    return Effect.withFiber((fiber) => find()?.tryTake(permits, fiber) ?? Effect.succeed(false))
  }

  pause(find: FindLimiter, duration: DurationInput): Effect.Effect<void> {
    const millis = toMillis(duration)
    return isAmount(millis) ? Effect.sync(() => this.applyPause(find, millis)) : this.notAnAmount("duration")
  }

  wrap(find: FindLimiter, next: Handler): Handler {
    const pauseOnHint: Handler = (call, fiber) =>
      Effect.onExitPrimitive(next(call, fiber), (exit) => {
        this.applyHint(find, exit, call)
        if (Exit.isFailure(exit)) return undefined
        call.deferred?.onSettled((late) => Cause.isCause(late) && this.applyHint(find, Exit.failCause(late), call))
        return undefined
      })
    return (call, fiber) => {
      const { weight = 1 } = call.options
      if (!isAmount(weight)) return this.notAnAmount("weight")
      const limiter = find()
      if (limiter === undefined) return Effect.fail(this.rejected(fiber, "tooManyKeys"))
      const decision = new RateDecision(call.decision, this, find, weight)
      const admitted = call.admittedBy(decision)
      if (remainingMillis(fiber) > 0 && limiter.takeNow(weight, fiber)) return pauseOnHint(admitted, fiber)
      call.waiting = true
      return Effect.flatMap(
        limiter.take(weight, fiber, () => beforeWait(call)),
        (grant) => {
          call.waitedUntil = this.timers.now()
          if (grant === "mayStart") return afterWait(pauseOnHint, admitted, fiber)
          // This limiter's own recheck is left until the call has passed any queue in an inner stage.
          decision.mustRecheck = true
          return afterWait(() => pauseOnHint(admitted, fiber), call, fiber)
        }
      )
    }
  }

  /** Pauses the limiter if an attempt's value or error has a retry-after hint. */
  private applyHint(find: FindLimiter, exit: AnyExit, call: Call): void {
    const { options } = this
    // With no hook, only an error can carry a hint: a remote service's own rejection.
    if (Exit.isSuccess(exit) && (call.options.retryAfter ?? options.retryAfter) === undefined) return
    const hint = wasRejected(exit) ? 0 : retryAfterMillis(exit, options, call)
    if (hint > 0) this.applyPause(find, Math.min(hint, millisOr(options.maxPause, 60_000)))
  }

  private applyPause(find: FindLimiter, millis: number): void {
    if (millis === 0) return
    find()?.pause(millis)
    this.emitter()?.({ _tag: "RateLimiterPaused", duration: Duration.millis(millis) })
  }

  private notAnAmount(option: string): Effect.Effect<never> {
    const problem = { path: [option], message: "must be finite, and zero or more" }
    return Effect.die(invalidOptions(this.options.name, [problem]))
  }
}
