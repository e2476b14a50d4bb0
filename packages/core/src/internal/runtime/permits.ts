/** The permits that a fiber runs under, and how work or a result that outlives its call keeps them. */
import * as Context from "effect/Context"
import * as Exit from "effect/Exit"
import { constVoid } from "effect/Function"
import type { AnyFiber } from "./fibers.ts"

/** A permit that the running work holds, linked to those of the calls around it. */
export abstract class Permit {
  readonly outer: Permit | undefined
  /** Counts the call, and whatever outlives it. It is 0 before the permit is granted and after it is released. */
  refCount: number
  /** The retentions that hold the permit for the attempt's result, or `failed` if the attempt has no result. */
  retentions: Set<PermitRetention> | "failed" | undefined = undefined

  constructor(outer: Permit | undefined, refCount: number) {
    this.outer = outer
    this.refCount = refCount
  }

  /** Adds a reference, and returns false if the permit has already been released. */
  retain(): boolean {
    if (this.refCount > 0) this.refCount++
    return this.refCount > 0
  }

  release(): void {
    if (this.refCount > 0 && --this.refCount === 0) this.onRelease()
  }

  /** Releases the reference of the attempt, which has ended. A failure has no result, so it ends the retentions. */
  end(exit: Exit.Exit<unknown, unknown>, call: { onDiscard(release: () => void): void }): void {
    const { retentions } = this
    if (Exit.isFailure(exit)) this.retentions = "failed"
    if (retentions instanceof Set) {
      for (const retention of retentions) {
        if (Exit.isFailure(exit)) retention.releaseFrom(this)
        else call.onDiscard(() => retention.releaseFrom(this))
      }
    }
    this.release()
  }

  /** Called once, when the last reference is released. */
  protected abstract onRelease(): void
}

export const CurrentPermit: Context.Reference<Permit | undefined> = Context.Reference<Permit | undefined>(
  "seawall/Permit",
  { defaultValue: () => undefined }
)

/** Keeps every permit that a fiber runs under, past the end of their calls, until the returned function is called. */
export const retainPermits = (fiber: AnyFiber): (() => void) => {
  let permit = fiber.getRef(CurrentPermit)
  if (permit === undefined) return constVoid
  const retained: Array<Permit> = []
  for (; permit !== undefined; permit = permit.outer) {
    if (permit.retain()) retained.push(permit)
  }
  return () => {
    for (const held of retained.splice(0)) held.release()
  }
}

/** Holds a fiber's permits for its attempt's result, and releases them early if the caller will not get that result. */
export class PermitRetention {
  /** Innermost first. */
  private readonly permits: Array<Permit> = []

  constructor(fiber: AnyFiber) {
    for (let permit = fiber.getRef(CurrentPermit); permit !== undefined; permit = permit.outer) {
      if (permit.retentions === "failed") break
      if (!permit.retain()) continue
      permit.retentions = (permit.retentions ?? new Set<PermitRetention>()).add(this)
      this.permits.push(permit)
    }
  }

  release(): void {
    this.releaseFrom(this.permits[0])
  }

  /** Releases a permit and those outside it. The permits inside it belong to calls that have their own results. */
  releaseFrom(first: Permit | undefined): void {
    const index = first === undefined ? -1 : this.permits.indexOf(first)
    if (index < 0) return
    for (const permit of this.permits.splice(index)) {
      if (permit.retentions instanceof Set) permit.retentions.delete(this)
      permit.release()
    }
  }
}
