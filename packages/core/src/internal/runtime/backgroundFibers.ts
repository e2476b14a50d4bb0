import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import type * as Scope from "effect/Scope"
import type { AnyFiber } from "./fibers.ts"
import { retainPermits } from "./permits.ts"

/** Owns work that outlives the call that started it. Closing the scope interrupts that work and waits for it. */
export class BackgroundFibers {
  private readonly fibers = new Set<AnyFiber>()
  closed = false

  static readonly make: Effect.Effect<BackgroundFibers, never, Scope.Scope> = Effect.acquireRelease(
    Effect.sync(() => new BackgroundFibers()),
    (background) =>
      Effect.suspend(() => {
        background.closed = true
        return Fiber.interruptAll([...background.fibers])
      })
  )

  get size(): number {
    return this.fibers.size
  }

  /** Takes over `work`. If `caller` is given, the permits that it runs under stay held until `work` has stopped. */
  adopt(work: AnyFiber, caller?: AnyFiber): void {
    if (work.pollUnsafe() !== undefined) return
    if (caller !== undefined) work.addObserver(retainPermits(caller))
    this.fibers.add(work)
    const run = Effect.runForkWith(work.context)
    work.addObserver((exit) => {
      this.fibers.delete(work)
      // No caller is left to see a defect.
      if (Exit.isSuccess(exit) || !Cause.hasDies(exit.cause)) return
      run(Effect.logError("Work that Seawall ran in the background died", exit.cause))
    })
    if (this.closed) work.interruptUnsafe()
  }
}
