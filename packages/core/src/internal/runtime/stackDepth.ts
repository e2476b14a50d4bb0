/**
 * Starting, waking and interrupting a fiber all run it on the present stack. Lookups that depend on lookups would
 * overflow that stack, so a chain of them takes a break now and then.
 */
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import type { AnyFiber } from "../time/timers.ts"

const MAX_DEPTH = 32

let depth = 0

const nested = <A>(action: () => A): A => {
  depth++
  try {
    return action()
  } finally {
    depth--
  }
}

/** Runs `action` now, or on the fiber's next tick if the stack is deep. */
export const runOrDefer = (fiber: AnyFiber, action: () => void): void =>
  depth < MAX_DEPTH ? nested(action) : fiber.currentDispatcher.scheduleTask(action, 0)

/** Forks an effect, which starts now, or on the next tick if the stack is deep. */
export const forkOrDefer = <A, E>(context: Context.Context<never>, effect: Effect.Effect<A, E>): Fiber.Fiber<A, E> =>
  nested(() => Effect.runForkWith(context)(depth <= MAX_DEPTH ? effect : Effect.andThen(Effect.yieldNow, effect)))
