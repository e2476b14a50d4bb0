/** Runs work under a time limit. Deadlines and timeouts are both built on this. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { CurrentDeadline, DeadlineState } from "../deadline/context.ts"
import { invalidOptions } from "../options/validate.ts"
import { type AnyFiber, defectsOf, ownFailure, stopAttempts } from "../runtime/fibers.ts"
import type { Timer } from "../time/timerHeap.ts"
import { EPSILON, type Timers, timersOf } from "../time/timers.ts"
import type { AnyEffect, AnyExit, Call, Handler } from "./call.ts"
import { isLocalError, markCausedByStall } from "./localErrors.ts"

/** What differs between a deadline and a timeout. */
export interface TimeLimit {
  /** The call's result when this limit expires. */
  readonly expired: (millis: number, fiber: AnyFiber) => AnyEffect
  /** The call's result when an earlier, inherited deadline expires. It must call that deadline's `expire`. */
  readonly inheritedExpired: (fiber: AnyFiber, started: boolean) => AnyEffect
  /** Called on expiry. If it returns true, it has taken over the work, which is then not interrupted. */
  readonly adopt?: ((work: AnyFiber, caller: AnyFiber) => boolean) | undefined
  /**
   * When an expiry was first blamed on a stall, unless work has succeeded in time since. The expiry of work that starts
   * later is a failure, or a process that keeps stalling would never notice a dependency that hangs.
   */
  firstStallExpiryAt?: number | undefined
}

/** One attempt under one limit. It is a class because every call makes one, and closures would cost more. */
class TimedAttempt {
  private readonly limit: TimeLimit
  private readonly millis: number
  private readonly call: Call
  private readonly caller: AnyFiber
  private readonly resume: (outcome: AnyEffect) => void
  private readonly timers: Timers
  private readonly inherited: DeadlineState | undefined
  /** Whether this limit expires before the inherited deadline. */
  private own = true
  private timedOut = false
  /** Whether the work was left to run on after the timeout. */
  private adopted = false
  private startedAt = 0
  /** Whether this limit expired because this process had stalled. */
  private stalled = false
  private deadline: DeadlineState | undefined = undefined
  private timer: Timer | undefined = undefined
  private work: AnyFiber | undefined = undefined

  constructor(limit: TimeLimit, millis: number, call: Call, caller: AnyFiber, resume: (outcome: AnyEffect) => void) {
    this.limit = limit
    this.millis = millis
    this.call = limit.adopt === undefined ? call : call.detachable()
    this.caller = caller
    this.resume = resume
    this.timers = timersOf(caller)
    this.inherited = caller.getRef(CurrentDeadline)
  }

  /** Starts the work. Unless the work ends at once, this returns the clean-up for an interruption of the caller. */
  start(next: Handler): Effect.Effect<void> | void {
    const { call, caller, timers, millis } = this
    const now = (this.startedAt = timers.now())
    const left = this.inherited?.remainingAt(now, timers) ?? Infinity
    const own = (this.own = millis < left - EPSILON)
    const allowed = own ? millis : left
    if (allowed <= EPSILON) {
      call.waiting = true
      return this.resume(this.expired(false))
    }

    const at = now + allowed
    if (own) timers.stalls?.watch(now, at)
    let { context } = caller
    // Work that may run on must not see this limit as its deadline, or its own calls could not start after it.
    if (own && this.limit.adopt === undefined) {
      this.deadline = new DeadlineState(at, timers, call.root, () => this.stopWork())
      context = Context.addUnsafe(context, CurrentDeadline.key, this.deadline)
    }
    // `work` is set from inside the fiber, because a nested policy can expire the deadline before the fork returns.
    const work = Effect.runForkWith(context)(Effect.withFiber((self) => next(call, (this.work = self))))
    const exit = work.pollUnsafe()
    if (exit !== undefined) return this.finish(exit)

    this.work = work
    work.addObserver((late) => this.finish(late))
    if (at !== Infinity) this.timer = timers.add(at, caller, () => this.onTimer())
    return Effect.suspend(() => {
      this.stopTiming()
      return work.pollUnsafe() === undefined ? stopAttempts([work]) : Effect.void
    })
  }

  private onTimer(): void {
    if (this.deadline !== undefined) return void this.deadline.expire()
    if (!this.own) this.inherited?.expire()
    this.stopWork()
  }

  private stopWork(): void {
    const { work, caller, timers, limit, startedAt } = this
    const now = timers.now()
    this.timedOut = true
    const mayBlameStall = this.own && startedAt < (limit.firstStallExpiryAt ?? Infinity)
    this.stalled = mayBlameStall && this.call.stalls(timers)?.consumedMostOf(this.millis, startedAt, now) === true
    if (this.stalled) limit.firstStallExpiryAt ??= now
    if (this.deadline !== undefined) this.deadline.stalled = this.stalled
    this.adopted = this.own && work !== undefined && limit.adopt?.(work, caller) === true
    if (!this.adopted) return work?.interruptUnsafe(caller.id)
    this.call.returnsTo(undefined)
    this.resume(this.expired(true))
  }

  private stopTiming(): void {
    this.timers.cancel(this.timer)
    this.deadline?.close()
  }

  private finish(exit: AnyExit): void {
    this.stopTiming()
    // Any result that the work returned will not reach the caller.
    if (this.adopted || Exit.isFailure(exit)) this.call.deferred?.settle("neutral")
    if (!this.timedOut && Exit.isSuccess(exit)) this.limit.firstStallExpiryAt = undefined
    if (!this.timedOut || Exit.isSuccess(exit)) this.resume(exit)
    else this.resume(defectsOf([exit]) ?? ownFailure(exit.cause, isLocalError) ?? this.expired(true))
  }

  private expired(started: boolean): AnyEffect {
    const { limit, caller } = this
    const outcome = Effect.suspend(() =>
      this.own ? limit.expired(this.millis, caller) : limit.inheritedExpired(caller, started)
    )
    return this.stalled ? Effect.tapError(outcome, (error) => Effect.sync(() => markCausedByStall(error))) : outcome
  }
}

/**
 * Runs `next` in a fiber of its own for at most `millis`, or until the inherited deadline if that comes first. On
 * expiry and on interruption alike, it returns only once that fiber has stopped or been adopted.
 */
export const withTimeLimit = (
  limit: TimeLimit,
  millis: number,
  next: Handler,
  call: Call,
  fiber: AnyFiber
): AnyEffect => Effect.callback((resume) => new TimedAttempt(limit, millis, call, fiber, resume).start(next))

/** The defect for a function that was passed a time limit which is not a duration. */
export const notADuration = (name: string): Effect.Effect<never> =>
  Effect.die(invalidOptions(name, [{ path: ["duration"], message: "must be a duration, such as 2 seconds" }]))
