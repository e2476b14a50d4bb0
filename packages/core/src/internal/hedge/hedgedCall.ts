import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type { Hooks } from "../../Policy.ts"
import { remainingMillis } from "../deadline/context.ts"
import type { AnyEffect, AnyExit, Call, Handler } from "../pipeline/call.ts"
import { classify, isRepeatable, retryAfterMillis, wasRejected } from "../pipeline/classify.ts"
import { afterWait } from "../pipeline/decisions.ts"
import type { BackgroundFibers } from "../runtime/backgroundFibers.ts"
import { type AnyFiber, stopAttempts } from "../runtime/fibers.ts"
import type { Timer } from "../time/timerHeap.ts"
import type { Timers } from "../time/timers.ts"

/** What the races of one hedge policy share. */
export interface HedgeContext {
  readonly timers: Timers
  readonly background: BackgroundFibers
  /** Asks to start attempt number `attempt`, the second or later. */
  readonly mayStart: (attempt: number, fiber: AnyFiber) => boolean
  /** Reports a success, and how long the oldest attempt still running had taken by then. */
  readonly won: (attempt: number, latency: number, call: Call, fiber: AnyFiber) => void
}

interface Attempt {
  readonly number: number
  readonly startedAt: number
  readonly call: Call
}

/** How an attempt ended, and whether it was still held locally then. */
interface AttemptResult {
  readonly exit: AnyExit
  readonly waiting: boolean
  readonly call?: Call
}

/** The staggered attempts of one call. */
class HedgedCall {
  private readonly course: HedgeContext
  private readonly delay: number
  private maxAttempts: number
  private readonly hooks: Hooks
  private readonly next: Handler
  private readonly call: Call
  private readonly caller: AnyFiber
  /** Wakes the caller, if it is waiting. */
  private resume: ((outcome: AnyEffect) => void) | undefined
  /** Oldest first. */
  private readonly running = new Map<AnyFiber, Attempt>()
  private started = 0
  /** The last attempt whose delay has passed. */
  private dueAfter = 0
  private timer: Timer | undefined
  /** What the caller gets if no attempt succeeds. */
  private fallback: AttemptResult | undefined
  private outcome: AnyExit | undefined
  private over = false

  constructor(course: HedgeContext, plan: Plan, caller: AnyFiber, resume: (outcome: AnyEffect) => void) {
    this.course = course
    this.delay = plan.delay
    this.maxAttempts = plan.maxAttempts
    this.hooks = plan.hooks
    this.next = plan.next
    this.call = plan.call
    this.caller = caller
    this.resume = resume
  }

  start(): void {
    const { timers } = this.course
    const attempt: Attempt = {
      number: ++this.started,
      startedAt: timers.now(),
      call: this.call.fork(() => this.report())
    }
    const fiber = Effect.runForkWith(this.caller.context)(
      Effect.withFiber((self) =>
        attempt.number === 1 ? this.next(attempt.call, self) : afterWait(this.next, attempt.call, self)
      )
    )
    // Starting an attempt runs other code, which may have ended the race.
    if (this.over) this.abandon(fiber)
    else this.running.set(fiber, attempt)
    this.report()
    fiber.addObserver((exit) => this.ended(fiber, attempt, exit))
    if (this.over || this.started !== attempt.number || this.started >= this.maxAttempts) return
    if (this.delay === 0) this.startAnother()
    else if (this.delay !== Infinity) {
      this.timer = timers.add(attempt.startedAt + this.delay, this.caller, () => this.due())
    }
  }

  /** Stops the race for a caller that was interrupted, and waits for every attempt to stop. */
  cancel(): Effect.Effect<void> {
    if (this.over) return Effect.void
    this.fallback?.call?.releaseRetained()
    return stopAttempts(this.stop())
  }

  /** The caller starts the next attempt itself, because a fiber forked by a timer would have another's async context. */
  private due(): void {
    this.dueAfter = this.started
    this.wake(
      Effect.callback((resume) => {
        // The caller may have yielded on its way here. The clean-up of its first wait is still in place.
        if (this.outcome !== undefined) return resume(this.outcome)
        this.resume = resume
        if (this.started === this.dueAfter) this.startAnother()
      })
    )
  }

  private wake(effect: AnyEffect): void {
    const resume = this.resume
    this.resume = undefined
    resume?.(effect)
  }

  /** Tells the stages outside how far the call has got: it is waiting if every running attempt is. */
  private report(): void {
    if (this.over || this.running.size === 0) return
    let firstSent = Infinity
    for (const { call } of this.running.values()) {
      if (!call.waiting) firstSent = Math.min(firstSent, call.waitedUntil)
    }
    if (firstSent !== Infinity) this.call.waitedUntil = Math.max(this.call.waitedUntil, firstSent)
    this.call.waiting = firstSent === Infinity
  }

  private startAnother(): void {
    this.course.timers.cancel(this.timer)
    if (this.started >= this.maxAttempts || remainingMillis(this.caller) === 0) return
    if (this.course.mayStart(this.started + 1, this.caller)) {
      this.fallback?.call?.releaseRetained()
      this.start()
    } else this.maxAttempts = this.started
  }

  private ended(fiber: AnyFiber, attempt: Attempt, exit: AnyExit): void {
    if (this.over) return attempt.call.releaseRetained()
    const [oldest = attempt] = this.running.values()
    this.running.delete(fiber)
    try {
      this.judge(attempt, exit, oldest)
      this.report()
    } catch (defect) {
      if (this.over) throw defect
      // A user's hook threw, and this is not on a fiber that would catch it.
      this.finish({ exit: Exit.die(defect), waiting: false })
    }
  }

  private judge(attempt: Attempt, exit: AnyExit, oldest: Attempt): void {
    const { hooks } = this
    const { timers } = this.course
    const ending: AttemptResult = { exit, waiting: attempt.call.waiting, call: attempt.call }
    const outcome = classify(exit, hooks, attempt.call, this.caller)
    if (outcome === "success") {
      this.course.won(attempt.number, timers.now() - oldest.startedAt, this.call, this.caller)
      return this.finish(ending)
    }
    if (Exit.hasDies(exit)) return this.finish(ending)

    const real = !wasRejected(exit) && !Exit.hasInterrupts(exit)
    if (real || this.fallback === undefined) this.replaceFallback(ending)
    if (real) {
      const worthAnother =
        isRepeatable(exit, outcome, hooks, attempt.call) && retryAfterMillis(exit, hooks, attempt.call) === 0
      if (worthAnother) this.startAnother()
      else this.maxAttempts = this.started
    }
    if (!this.over && this.running.size === 0) this.finish(this.fallback ?? ending)
  }

  private replaceFallback(ending: AttemptResult): void {
    const replaced = this.fallback?.exit
    this.fallback?.call?.releaseRetained()
    this.fallback = ending
    if (replaced === undefined || Exit.isFailure(replaced) || this.call.results === undefined) return
    this.course.background.adopt(Effect.runForkWith(this.caller.context)(this.call.results.discard(replaced)))
  }

  private finish(ending: AttemptResult): void {
    if (this.over) return
    const losers = this.stop()
    if (ending !== this.fallback) this.replaceFallback(ending)
    for (const loser of losers) this.abandon(loser)
    this.call.waiting = ending.waiting
    this.call.retained(() => ending.call?.releaseRetained())
    this.wake((this.outcome = ending.exit))
  }

  private stop(): ReadonlyArray<AnyFiber> {
    this.over = true
    this.course.timers.cancel(this.timer)
    return [...this.running.keys()]
  }

  private abandon(loser: AnyFiber): void {
    loser.interruptUnsafe(this.caller.id)
    this.course.background.adopt(loser, this.caller)
  }
}

export interface Plan {
  /** Milliseconds between attempts; Infinity to start another only after a failure. */
  readonly delay: number
  readonly maxAttempts: number
  readonly hooks: Hooks
  readonly next: Handler
  readonly call: Call
}

/** Runs a call's attempts until one succeeds or none is left. */
export const race = (course: HedgeContext, plan: Plan, caller: AnyFiber): AnyEffect =>
  Effect.callback((resume) => {
    const attempts = new HedgedCall(course, plan, caller, resume)
    attempts.start()
    return Effect.suspend(() => attempts.cancel())
  })
