import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Tracer from "effect/Tracer"
import * as Priority from "../../Priority.ts"
import type { AnyFiber } from "../runtime/fibers.ts"
import { CurrentPermit } from "../runtime/permits.ts"
import { EPSILON, type Timers } from "../time/timers.ts"

/** The moment by which the work in a context must end. Both deadlines and timeouts set one. */
export class DeadlineState {
  /** The call that set it. For that call's own policies, expiry is a failure of the dependency. */
  readonly owner: object
  /** Whether it expired while its owner was still waiting. */
  fired = false
  /** Whether a stall of this process is why it expired. */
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

  /** Milliseconds left, and exactly 0 once it has passed. */
  remaining(): number {
    return this.remainingAt(this.timers.now(), this.timers)
  }

  /** The same, for a caller that has just read `now` from `timers`, which may be another clock's. */
  remainingAt(now: number, timers: Timers): number {
    const left = this.at - (timers === this.timers ? now : this.timers.now())
    return left > EPSILON ? left : 0
  }

  /**
   * Tells the owner that time is up, and returns whether this was news to it. Whoever notices first calls this, so the
   * owner reports the expiry whatever order the timers fire in.
   */
  expire(): boolean {
    const onExpire = this.onExpire
    if (onExpire === undefined) return false
    this.close()
    this.fired = true
    onExpire()
    return true
  }

  /** The owner has stopped waiting. Forks that outlive it are still bound by the time. */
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
 * Ends a wait that the deadline has cut short. A policy may not add `DeadlineExceeded` to its type, so it interrupts,
 * and whoever set the deadline turns that into the error.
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

/** Refuses to start work after the deadline, with a warning if nobody is left to report it as an error. */
export const refuseExpired = (fiber: AnyFiber): Effect.Effect<never> =>
  fiber.getRef(CurrentDeadline)?.expire() === true ? Effect.interrupt : warnAndInterrupt

/**
 * The context for long-lived work that some call happened to set up: the same services, without that call's deadline,
 * permits, priority and span.
 */
export const detached: (context: Context.Context<never>) => Context.Context<never> = Context.omit(
  CurrentDeadline,
  CurrentPermit,
  Priority.Current,
  Tracer.ParentSpan
)
