import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { CurrentDeadline } from "../deadline/context.ts"

type Release = (result: unknown) => Effect.Effect<unknown>

/**
 * The values that one call's attempts have produced. Each is either returned to the caller or passed to the `release`
 * hook, exactly once, whichever stage drops it and wherever an interruption lands.
 */
export class ResultTracker {
  private readonly hook: Release
  private readonly held: Array<unknown> = []
  private ended = false

  constructor(hook: Release) {
    this.hook = hook
  }

  /** Tracks an attempt's value. A value that comes after the call has ended is released at once. */
  produced(exit: Exit.Exit<unknown, unknown>): Effect.Effect<void> | undefined {
    if (Exit.isFailure(exit)) return undefined
    if (this.ended) return this.release(exit.value)
    this.held.push(exit.value)
    return undefined
  }

  /** Releases an attempt's value ahead of the end of the call, when the returned effect runs. */
  discard(exit: Exit.Exit<unknown, unknown>): Effect.Effect<void> {
    return Effect.uninterruptible(
      Effect.suspend(() => (Exit.isSuccess(exit) && this.take(exit.value) ? this.release(exit.value) : Effect.void))
    )
  }

  /** Runs the call. The caller's value stays tracked while the others are released, in case of an interruption then. */
  track(call: Effect.Effect<unknown, unknown>): Effect.Effect<unknown, unknown> {
    const releaseOthers = Effect.onExitPrimitive(call, (exit) => this.releaseAllBut(exit))
    return Effect.onExitPrimitive(releaseOthers, (exit) =>
      Exit.isSuccess(exit) ? undefined : this.releaseAllBut(exit)
    )
  }

  private releaseAllBut(exit: Exit.Exit<unknown, unknown>): Effect.Effect<void> | undefined {
    this.ended = true
    const kept = Exit.isSuccess(exit) && this.take(exit.value) ? [exit.value] : []
    const dropped = this.held.splice(0, Infinity, ...kept)
    return dropped.length === 0 ? undefined : Effect.forEach(dropped, (value) => this.release(value), { discard: true })
  }

  private take(value: unknown): boolean {
    const index = this.held.findIndex((held) => Object.is(held, value))
    if (index >= 0) this.held.splice(index, 1)
    return index >= 0
  }

  /**
   * Runs the hook. Its failure is only logged, so that the caller still gets the result of work that has been done. The
   * hook often runs because the deadline has expired, so it does not inherit the deadline.
   */
  private release(value: unknown): Effect.Effect<void> {
    return Effect.suspend(() => this.hook(value)).pipe(
      Effect.provideService(CurrentDeadline, undefined),
      Effect.asVoid,
      Effect.catchCause((cause) => Effect.logError("A Seawall release hook failed", cause))
    )
  }
}
