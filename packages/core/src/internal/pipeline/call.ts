import type * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type { CallOptions } from "../../Policy.ts"
import type { AnyFiber } from "../runtime/fibers.ts"
import type { StallDetector } from "../time/stalls.ts"
import type { Timers } from "../time/timers.ts"
import type { AdmissionDecision } from "./decisions.ts"
import type { ResultTracker } from "./resultTracker.ts"

/** Inside a pipeline the caller's types are erased; `fromStage` puts them back. */
export type AnyEffect = Effect.Effect<unknown, unknown>
export type AnyExit = Exit.Exit<unknown, unknown>

/**
 * The rest of a pipeline. It is called on the running `fiber`, once for each attempt, and the effect that it returns
 * is run at once on that fiber.
 *
 * The fiber can be interrupted between the two. So a handler takes nothing that must be given back (a permit, a probe
 * slot) until its clean-up is in place: it returns `onExitPrimitive(suspend(take), giveBack)`.
 */
export type Handler = (call: Call, fiber: AnyFiber) => AnyEffect

/** How far an attempt has got. */
interface AttemptState {
  waiting: boolean
  waitedUntil: number
  /** Gives back the permits that its result has retained. */
  discardResult: (() => void) | undefined
  readonly onWaitingChanged: (() => void) | undefined
}

const notStarted = (onWaitingChanged?: () => void): AttemptState => ({
  waiting: false,
  waitedUntil: -Infinity,
  discardResult: undefined,
  onWaitingChanged
})

/** Marks the options of a call whose dependency is this process, as a server's handler is. Stalls count against that. */
export const InProcess: unique symbol = Symbol("seawall/InProcess")

/** One execution of a policy, shared by all of its stages. */
export class Call {
  readonly work: AnyEffect
  readonly options: CallOptions
  /** Tracks values that need releasing, if there is a release hook. */
  readonly results: ResultTracker | undefined
  /** The latest decision to admit it, which a wait further in must have made again. */
  readonly decision: AdmissionDecision | undefined
  /** The call that this one was derived from, or itself. */
  readonly root: Call
  /** The budget already credited with this call's success. */
  credited: object | undefined = undefined
  private readonly attempt: AttemptState
  /** The call whose options `withOptions` replaced. */
  private readonly outer: Call | undefined

  constructor(
    work: AnyEffect,
    options: CallOptions,
    results: ResultTracker | undefined,
    decision?: AdmissionDecision,
    root?: Call,
    attempt: AttemptState = notStarted(),
    outer?: Call
  ) {
    this.work = work
    this.options = options
    this.results = results
    this.decision = decision
    this.root = root ?? this
    this.attempt = attempt
    this.outer = outer
  }

  /** Whether the attempt is still held locally, so that the dependency has not seen it. */
  get waiting(): boolean {
    return this.attempt.waiting
  }

  set waiting(waiting: boolean) {
    if (waiting === this.attempt.waiting) return
    this.attempt.waiting = waiting
    this.attempt.onWaitingChanged?.()
  }

  /** When the attempt's last local wait ended. Time before that is not the dependency's latency. */
  get waitedUntil(): number {
    return this.attempt.waitedUntil
  }

  set waitedUntil(time: number) {
    this.attempt.waitedUntil = time
  }

  /** The stalls that are not to be held against the call's dependency. */
  stalls(timers: Timers): StallDetector | undefined {
    return InProcess in this.options ? undefined : timers.stalls
  }

  /** Notes how to give back permits that the attempt's result has retained. */
  onDiscard(release: () => void): void {
    const earlier = this.attempt.discardResult
    this.attempt.discardResult = () => {
      earlier?.()
      release()
    }
  }

  /** Gives back the permits that the attempt's result has retained, because another attempt takes its place. */
  discardResult(): void {
    const release = this.attempt.discardResult
    this.attempt.discardResult = undefined
    release?.()
  }

  /** The same attempt, for the stages inside the policy that has admitted it. */
  admittedBy(decision: AdmissionDecision): Call {
    return new Call(this.work, this.options, this.results, decision, this.root, this.attempt, this.outer)
  }

  /** The same call for an attempt that runs beside others. `changed` is told when it starts or stops waiting. */
  fork(onWaitingChanged: () => void): Call {
    return new Call(
      this.work,
      this.options,
      this.results,
      this.decision,
      this.root,
      notStarted(onWaitingChanged),
      this.outer
    )
  }

  /** The same attempt with other options. */
  withOptions(options: CallOptions): Call {
    return new Call(this.work, options, this.results, this.decision, this.root, this.attempt, this)
  }

  /** The same attempt with the options that it had before the last `withOptions`. */
  withOuterOptions(): Call {
    const { options, outer } = this.outer ?? this
    return new Call(this.work, options, this.results, this.decision, this.root, this.attempt, outer)
  }
}
