/** Runs the concurrent attempts of one hedged call, and decides which result the caller gets. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type { Hooks } from "../../Policy.ts"
import { remainingMillis } from "../deadline/context.ts"
import type { AnyEffect, AnyExit, Call, Handler } from "../pipeline/call.ts"
import { classify, isRetryable, retryAfterMillis, wasRejected } from "../pipeline/classify.ts"
import { afterWait } from "../pipeline/decisions.ts"
import type { BudgetRef } from "../retry/budget.ts"
import type { BackgroundFibers } from "../runtime/backgroundFibers.ts"
import { type AnyFiber, stopAttempts } from "../runtime/fibers.ts"
import type { Timer } from "../time/timerHeap.ts"
import type { Timers } from "../time/timers.ts"

/** What the calls of one hedge policy share. */
export interface HedgeContext {
  readonly timers: Timers
  readonly budget: BudgetRef
  readonly background: BackgroundFibers
  readonly hooks: Hooks
  readonly next: Handler
  /** Milliseconds between attempts; Infinity to start another only after a failure. */
  readonly delay: () => number
  readonly maxAttempts: () => number
  /** Whether attempt number `attempt`, the second or later, may start. If so, it is counted. */
  readonly mayStart: (attempt: number, fiber: AnyFiber) => boolean
  /** Reports the winning attempt. `latency` is how long the oldest attempt in flight had taken by then. */
  readonly won: (attempt: number, latency: number, fiber: AnyFiber) => void
}

interface HedgeAttempt {
  readonly number: number
  readonly startedAt: number
  readonly call: Call
}

/** How an attempt ended, and whether it was still waiting in this process then. */
interface AttemptResult {
  readonly exit: AnyExit
  readonly waiting: boolean
  readonly call?: Call
}

/** The staggered attempts of one call. */
class HedgedCall {
  private readonly context: HedgeContext
  private readonly delay: number
  private maxAttempts: number
  private readonly call: Call
  private readonly caller: AnyFiber
  /** Wakes the caller, if it is waiting. */
  private resume: ((effect: AnyEffect) => void) | undefined
  /** Oldest first. */
  private readonly running = new Map<AnyFiber, HedgeAttempt>()
  private started = 0
  /** The last attempt whose delay has passed. */
  private dueAfter = 0
  private timer: Timer | undefined
  /** What the caller gets if no attempt succeeds. */
  private lastResult: AttemptResult | undefined
  /** The exit for the caller, once the call has finished. */
  private finalExit: AnyExit | undefined
  private finished = false

  constructor(context: HedgeContext, call: Call, caller: AnyFiber, resume: (effect: AnyEffect) => void) {
    this.context = context
    this.delay = context.delay()
    this.maxAttempts = context.maxAttempts()
    this.call = call
    this.caller = caller
    this.resume = resume
  }

  start(): void {
    const { timers, next } = this.context
    const attempt: HedgeAttempt = {
      number: ++this.started,
      startedAt: timers.now(),
      call: this.call.fork(() => this.reportWaiting())
    }
    const fiber = Effect.runForkWith(this.caller.context)(
      Effect.withFiber((self) =>
        attempt.number === 1 ? next(attempt.call, self) : afterWait(next, attempt.call, self)
      )
    )
    // Starting an attempt runs other code, which may have finished the call.
    if (this.finished) this.abandon(fiber)
    else this.running.set(fiber, attempt)
    this.reportWaiting()
    fiber.addObserver((exit) => this.ended(fiber, attempt, exit))
    if (this.finished || this.started !== attempt.number || this.started >= this.maxAttempts) return
    if (this.delay === 0) this.startAnother()
    else if (this.delay !== Infinity) {
      this.timer = timers.add(attempt.startedAt + this.delay, this.caller, () => this.due())
    }
  }

  /** Interrupts the attempts of a caller that was interrupted, and waits for them to stop. */
  cancel(): Effect.Effect<void> {
    if (this.finished) return Effect.void
    this.lastResult?.call?.discardResult()
    return stopAttempts(this.stop())
  }

  /** The caller starts the next attempt, since a fiber forked by the timer would have another's async context. */
  private due(): void {
    this.dueAfter = this.started
    this.wake(
      Effect.callback((resume) => {
        // The caller may have yielded on its way here. The clean-up of its first wait is still in place.
        if (this.finalExit !== undefined) return resume(this.finalExit)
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

  /** Updates the call for the outer stages: it is waiting only if every attempt in flight is. */
  private reportWaiting(): void {
    if (this.finished || this.running.size === 0) return
    let firstSent = Infinity
    for (const { call } of this.running.values()) {
      if (!call.waiting) firstSent = Math.min(firstSent, call.waitedUntil)
    }
    if (firstSent !== Infinity) this.call.waitedUntil = Math.max(this.call.waitedUntil, firstSent)
    this.call.waiting = firstSent === Infinity
  }

  private startAnother(): void {
    this.context.timers.cancel(this.timer)
    if (this.started >= this.maxAttempts || remainingMillis(this.caller) === 0) return
    if (this.context.mayStart(this.started + 1, this.caller)) {
      this.lastResult?.call?.discardResult()
      this.start()
    } else this.maxAttempts = this.started
  }

  private ended(fiber: AnyFiber, attempt: HedgeAttempt, exit: AnyExit): void {
    if (this.finished) return attempt.call.discardResult()
    const [oldest = attempt] = this.running.values()
    this.running.delete(fiber)
    try {
      this.handleExit(attempt, exit, oldest)
      this.reportWaiting()
    } catch (defect) {
      if (this.finished) throw defect
      // A user's hook threw, and this callback is not on a fiber that would catch the error.
      this.finish({ exit: Exit.die(defect), waiting: false })
    }
  }

  private handleExit(attempt: HedgeAttempt, exit: AnyExit, oldest: HedgeAttempt): void {
    const { hooks, timers } = this.context
    const result: AttemptResult = { exit, waiting: attempt.call.waiting, call: attempt.call }
    const outcome = classify(exit, hooks, attempt.call, this.caller)
    if (outcome === "success") {
      this.context.budget.credit(attempt.call, hooks, this.caller)
      this.context.won(attempt.number, timers.now() - oldest.startedAt, this.caller)
      return this.finish(result)
    }
    if (Exit.hasDies(exit)) return this.finish(result)

    const reachedDependency = !wasRejected(exit) && !Exit.hasInterrupts(exit)
    if (reachedDependency || this.lastResult === undefined) this.replaceLastResult(result)
    if (reachedDependency) {
      const retryable =
        isRetryable(exit, outcome, hooks, attempt.call) && retryAfterMillis(exit, hooks, attempt.call) === 0
      if (retryable) this.startAnother()
      else this.maxAttempts = this.started
    }
    if (!this.finished && this.running.size === 0) this.finish(this.lastResult ?? result)
  }

  private replaceLastResult(result: AttemptResult): void {
    const replaced = this.lastResult?.exit
    this.lastResult?.call?.discardResult()
    this.lastResult = result
    if (replaced === undefined || Exit.isFailure(replaced) || this.call.results === undefined) return
    this.context.background.adopt(Effect.runForkWith(this.caller.context)(this.call.results.discard(replaced)))
  }

  private finish(result: AttemptResult): void {
    if (this.finished) return
    const losers = this.stop()
    if (result !== this.lastResult) this.replaceLastResult(result)
    for (const loser of losers) this.abandon(loser)
    this.call.waiting = result.waiting
    this.call.deferred = result.call?.deferred
    this.call.onDiscard(() => result.call?.discardResult())
    this.wake((this.finalExit = result.exit))
  }

  private stop(): ReadonlyArray<AnyFiber> {
    this.finished = true
    this.context.timers.cancel(this.timer)
    return [...this.running.keys()]
  }

  private abandon(loser: AnyFiber): void {
    loser.interruptUnsafe(this.caller.id)
    this.context.background.adopt(loser, this.caller)
  }
}

/** Runs a call's attempts until one succeeds or none is left. */
export const runHedged = (context: HedgeContext, call: Call, caller: AnyFiber): AnyEffect =>
  Effect.callback((resume) => {
    const attempts = new HedgedCall(context, call, caller, resume)
    attempts.start()
    return Effect.suspend(() => attempts.cancel())
  })
