/** The state that the stages of a pipeline share during one call. */
import type * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type { CallOptions } from "../../Policy.ts"
import type { AnyFiber } from "../runtime/fibers.ts"
import type { StallDetector } from "../time/stalls.ts"
import type { Timers } from "../time/timers.ts"
import type { AdmissionDecision } from "./decisions.ts"
import type { DeferredOutcome } from "./deferredOutcome.ts"
import type { ResultTracker } from "./resultTracker.ts"

/** Inside a pipeline the caller's types are erased. `fromStage` restores them. */
export type AnyEffect = Effect.Effect<unknown, unknown>
export type AnyExit = Exit.Exit<unknown, unknown>

/**
 * The rest of a pipeline. A handler is called on the running `fiber`, once for each attempt, and the effect that it
 * returns is run at once on that fiber.
 *
 * The fiber can be interrupted between those two steps. So a handler acquires nothing (a permit, a probe slot) until
 * its clean-up is in place: it returns `onExitPrimitive(suspend(acquire), release)`.
 */
export type Handler = (call: Call, fiber: AnyFiber) => AnyEffect

/** Where an attempt's work leaves its deferred outcome, for the stages to find as the attempt returns through them. */
interface DeferralRef {
  deferred: DeferredOutcome | undefined
  /** The ref of the call that wraps this one, and that returns the same result. */
  enclosing: DeferralRef | undefined
}

/** The mutable state of an attempt. It is also the attempt's `DeferralRef`, which saves every call an allocation. */
interface AttemptState extends DeferralRef {
  waiting: boolean
  waitedUntil: number
  onDiscard: (() => void) | undefined
  readonly onWaitingChanged: (() => void) | undefined
}

const newAttempt = (onWaitingChanged?: () => void): AttemptState => ({
  deferred: undefined,
  enclosing: undefined,
  waiting: false,
  waitedUntil: -Infinity,
  onDiscard: undefined,
  onWaitingChanged
})

/** Marks the options of a call whose dependency is this process, such as a server's handler. Stalls count against it. */
export const InProcess: unique symbol = Symbol("seawall/InProcess")

/** One execution through a policy. A stage that changes something for the stages inside it derives a new `Call`. */
export class Call {
  readonly work: AnyEffect
  readonly options: CallOptions
  /** Tracks the values that need releasing, if there is a release hook. */
  readonly results: ResultTracker | undefined
  /** The innermost decision to admit the call. A stage that makes the call wait has the decisions rechecked. */
  readonly decision: AdmissionDecision | undefined
  /** The call that this one was derived from, or itself. */
  readonly root: Call
  /** The retry budget that has already been credited with this call's success. */
  credited: object | undefined = undefined
  private readonly attempt: AttemptState
  /** The call whose options `withOptions` replaced. */
  private readonly outer: Call | undefined
  private readonly ref: DeferralRef

  constructor(
    work: AnyEffect,
    options: CallOptions,
    results: ResultTracker | undefined,
    decision?: AdmissionDecision,
    root?: Call,
    attempt: AttemptState = newAttempt(),
    outer?: Call,
    ref: DeferralRef = attempt
  ) {
    this.work = work
    this.options = options
    this.results = results
    this.decision = decision
    this.root = root ?? this
    this.attempt = attempt
    this.outer = outer
    this.ref = ref
  }

  /** Whether the attempt is still waiting in this process, so that the dependency has not seen it. */
  get waiting(): boolean {
    return this.attempt.waiting
  }

  set waiting(waiting: boolean) {
    if (waiting === this.attempt.waiting) return
    this.attempt.waiting = waiting
    this.attempt.onWaitingChanged?.()
  }

  /** When the attempt's last local wait ended. The dependency's latency is measured from then. */
  get waitedUntil(): number {
    return this.attempt.waitedUntil
  }

  set waitedUntil(time: number) {
    this.attempt.waitedUntil = time
  }

  /** Set once the work has returned a result whose outcome is deferred. See `deferOutcome`. */
  get deferred(): DeferredOutcome | undefined {
    return this.ref.deferred
  }

  set deferred(deferred: DeferredOutcome | undefined) {
    for (let ref: DeferralRef | undefined = this.ref; ref !== undefined; ref = ref.enclosing) ref.deferred = deferred
  }

  /** Names the call that returns this call's result as its own, and so shares its deferred outcome. */
  returnsTo(enclosing: Call | undefined): void {
    this.ref.enclosing = enclosing?.ref
  }

  /** The stall detector, unless this process's stalls count against the call's dependency. */
  stalls(timers: Timers): StallDetector | undefined {
    return InProcess in this.options ? undefined : timers.stalls
  }

  /** Registers the release of something that the attempt's result has retained, for `discardResult`. */
  onDiscard(release: () => void): void {
    const earlier = this.attempt.onDiscard
    this.attempt.onDiscard = () => {
      earlier?.()
      release()
    }
  }

  /** Drops the attempt's result for another attempt's: its permits are released, and a deferred outcome is neutral. */
  discardResult(): void {
    const { onDiscard } = this.attempt
    this.attempt.onDiscard = undefined
    this.deferred?.settle("neutral")
    this.deferred = undefined
    onDiscard?.()
  }

  /** The same attempt, for the stages inside the policy that has admitted it. */
  admittedBy(decision: AdmissionDecision): Call {
    return new Call(this.work, this.options, this.results, decision, this.root, this.attempt, this.outer, this.ref)
  }

  /** A new attempt of the same call, to run beside others. */
  fork(onWaitingChanged: () => void): Call {
    const attempt = newAttempt(onWaitingChanged)
    return new Call(this.work, this.options, this.results, this.decision, this.root, attempt, this.outer)
  }

  /** The same attempt, for work that may outlive it. `returnsTo(undefined)` then hides the work's result from a retry. */
  detachable(): Call {
    const ref = { deferred: undefined, enclosing: this.ref }
    return new Call(this.work, this.options, this.results, this.decision, this.root, this.attempt, this.outer, ref)
  }

  /** The same attempt with other options. */
  withOptions(options: CallOptions): Call {
    return new Call(this.work, options, this.results, this.decision, this.root, this.attempt, this, this.ref)
  }

  /** The same attempt with the options that it had before the last `withOptions`. */
  withOuterOptions(): Call {
    const { options, outer } = this.outer ?? this
    return new Call(this.work, options, this.results, this.decision, this.root, this.attempt, outer, this.ref)
  }
}
