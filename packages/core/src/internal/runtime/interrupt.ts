import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import type { AnyFiber } from "../time/timers.ts"

/** The defects in some exits, as an effect that dies with them, or undefined if there are none. */
export const defectsOf = (exits: ReadonlyArray<Exit.Exit<unknown, unknown>>): Effect.Effect<never> | undefined => {
  const defects = exits.flatMap((exit) => (Exit.isFailure(exit) ? exit.cause.reasons.filter(Cause.isDieReason) : []))
  return defects.length === 0 ? undefined : Effect.failCause(Cause.fromReasons<never>(defects))
}

/** Interrupts a call's attempts and waits for them. A defect in their clean-up reaches the caller, as it would unforked. */
export const stopAttempts = (attempts: ReadonlyArray<AnyFiber>): Effect.Effect<void> =>
  Fiber.interruptAll(attempts).pipe(
    Effect.andThen(Fiber.awaitAll(attempts)),
    Effect.flatMap((exits) => defectsOf(exits) ?? Effect.void)
  )
