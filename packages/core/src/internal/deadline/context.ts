/** The deadline that a fiber's context carries, and what policies do once it has expired. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Tracer from "effect/Tracer"
import * as Priority from "../../Priority.ts"
import type { AnyFiber } from "../runtime/fibers.ts"
import { CurrentPermit } from "../runtime/permits.ts"
import { EPSILON, type Timers } from "../time/timers.ts"

/** The time by which the work in a context must end. Both deadlines and timeouts set one. */
export class DeadlineState {
  /** The call that set the deadline. For that call's own policies, expiry is a failure of the dependency. */
  readonly owner: object
  /** Whether the deadline expired while its owner was still waiting. */
  expired = false
  /** Whether a stall of this process caused the expiry. */
  stalled = false
  private readonly at: number
  private readonly timers: Timers
  private onExpire: (() => void) | undefined

  constructor(at: number, timers: Timers, owner: object, onExpire: () => void) {
    this.at = at
    this.timers = timers
    this.owner = owner
    this.onExpire = onExpire
  }

  /** The milliseconds left, and exactly 0 once the deadline has passed. */
  remaining(): number {
    return this.remainingAt(this.timers.now(), this.timers)
  }

  /** `remaining`, for a caller that has just read `now` from `timers`, which may be on another clock. */
  remainingAt(now: number, timers: Timers): number {
    const left = this.at - (timers === this.timers ? now : this.timers.now())
    return left > EPSILON ? left : 0
  }

  /**
   * Notifies the owner of the expiry, and returns false if the owner already knew or has stopped waiting. Whatever
   * notices the expiry first calls this, so that the owner reports it in whichever order the timers fire.
   */
  expire(): boolean {
    const onExpire = this.onExpire
    if (onExpire === undefined) return false
    this.close()
    this.expired = true
    onExpire()
    return true
  }

  /** Records that the owner has stopped waiting. Forks that outlive the owner are still bound by the deadline. */
  close(): void {
    this.onExpire = undefined
  }
}

export const CurrentDeadline: Context.Reference<DeadlineState | undefined> = Context.Reference<
  DeadlineState | undefined
>("seawall/Deadline", { defaultValue: () => undefined })

/** Milliseconds until a fiber's deadline: 0 once it has passed, Infinity if there is none. */
export const remainingMillis = (fiber: AnyFiber): number => fiber.getRef(CurrentDeadline)?.remaining() ?? Infinity

/**
 * Ends a wait whose deadline has expired. A policy may not add `DeadlineExceeded` to its type, so it interrupts, and
 * the deadline's owner turns the interruption into that error.
 */
export const interruptExpired = (fiber: AnyFiber): Effect.Effect<never> => {
  fiber.getRef(CurrentDeadline)?.expire()
  return Effect.interrupt
}

const warnAndInterrupt = Effect.andThen(
  Effect.logWarning(
    "Seawall did not start a call, because the deadline that it inherited had already passed. " +
      "Wrap clean-up and background work in Deadline.detach."
  ),
  Effect.interrupt
)

/** Interrupts a call that would start after its deadline. It logs a warning if no owner is left to report an error. */
export const interruptBeforeStart = (fiber: AnyFiber): Effect.Effect<never> =>
  fiber.getRef(CurrentDeadline)?.expire() === true ? Effect.interrupt : warnAndInterrupt

/** The context for long-lived work that a call sets up: its services, without its deadline, permits, priority or span. */
export const withoutCallState: (context: Context.Context<never>) => Context.Context<never> = Context.omit(
  CurrentDeadline,
  CurrentPermit,
  Priority.Current,
  Tracer.ParentSpan
)
