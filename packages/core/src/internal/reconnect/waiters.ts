import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { runIsolated } from "../runtime/asyncContext.ts"
import { interruptExpired, remainingMillis } from "../deadline/context.ts"
import type { Timer } from "../time/timerHeap.ts"
import { type AnyFiber, EPSILON, type Timers } from "../time/timers.ts"

interface Waiter<A, E> {
  readonly fiber: AnyFiber
  readonly resume: (outcome: Effect.Effect<A, E>) => void
  timer: Timer | undefined
}

/** The callers that wait for a connection, in order of arrival. Each leaves at its own deadline. */
export class Waiters<A, E> {
  private readonly all = new Set<Waiter<A, E>>()
  private readonly timers: Timers

  constructor(timers: Timers) {
    this.timers = timers
  }

  get size(): number {
    return this.all.size
  }

  /** Adds a caller, and returns what removes it if it is interrupted. */
  add(fiber: AnyFiber, resume: Waiter<A, E>["resume"]): Effect.Effect<void> {
    const waiter: Waiter<A, E> = { fiber, resume, timer: undefined }
    this.all.add(waiter)
    const left = remainingMillis(fiber)
    if (left !== Infinity) {
      const expire = () =>
        this.resumeEach(
          [waiter],
          Effect.suspend(() => interruptExpired(fiber))
        )
      waiter.timer = this.timers.add(this.timers.now() + left, fiber, expire)
    }
    return Effect.sync(() => this.remove(waiter))
  }

  resumeAll(exit: Exit.Exit<A, E>): void {
    this.resumeEach([...this.all], exit)
  }

  /** Gives an error to the callers whose deadline comes within `millis`, as nothing can happen before then. */
  failWithin(millis: number, error: E): void {
    const expiring = [...this.all].filter(({ fiber }) => outlastsDeadline(millis, fiber))
    this.resumeEach(expiring, Exit.fail(error))
  }

  /** All leave before any runs, because a caller that runs may come straight back to wait again. */
  private resumeEach(waiters: ReadonlyArray<Waiter<A, E>>, outcome: Effect.Effect<A, E>): void {
    for (const waiter of waiters) this.remove(waiter)
    for (const waiter of waiters) runIsolated(() => waiter.resume(outcome))
  }

  private remove(waiter: Waiter<A, E>): void {
    this.all.delete(waiter)
    this.timers.cancel(waiter.timer)
  }
}

/** Whether a wait would last until a fiber's deadline. */
export const outlastsDeadline = (millis: number, fiber: AnyFiber): boolean =>
  millis > 0 && millis >= remainingMillis(fiber) - EPSILON
