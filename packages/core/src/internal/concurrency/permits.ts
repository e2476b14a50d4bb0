import * as Context from "effect/Context"
import { constVoid } from "effect/Function"
import type { AnyFiber } from "../time/timers.ts"

/** A permit that the running work holds, linked to those of the calls around it. */
export abstract class Held {
  readonly outer: Held | undefined
  /** The call, and any work that outlives it. It is 0 before the permit is granted and after it has gone back. */
  holders: number

  constructor(outer: Held | undefined, holders: number) {
    this.outer = outer
    this.holders = holders
  }

  /** Adds a holder, and returns false if the permit has already gone back. */
  retain(): boolean {
    if (this.holders > 0) this.holders++
    return this.holders > 0
  }

  release(): void {
    if (this.holders > 0 && --this.holders === 0) this.giveBack()
  }

  /** Called once, when the last holder has released it. */
  protected abstract giveBack(): void
}

export const CurrentPermit: Context.Reference<Held | undefined> = Context.Reference<Held | undefined>(
  "seawall/Permit",
  { defaultValue: () => undefined }
)

/** Keeps every permit that a fiber runs under, past the end of their calls, until the returned function is called. */
export const retainPermits = (fiber: AnyFiber): (() => void) => {
  let permit = fiber.getRef(CurrentPermit)
  if (permit === undefined) return constVoid
  const retained: Array<Held> = []
  for (; permit !== undefined; permit = permit.outer) {
    if (permit.retain()) retained.push(permit)
  }
  return () => {
    for (const held of retained.splice(0)) held.release()
  }
}
