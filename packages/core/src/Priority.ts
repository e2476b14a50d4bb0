/**
 * How much a call matters. Bulkheads and adaptive limits admit the highest priority first, and shed the lowest first.
 *
 * **Example**
 *
 * ```ts
 * import { type Bulkhead, Priority } from "@seawall/core"
 * import { type Effect } from "effect"
 *
 * declare const bulkhead: Bulkhead.Bulkhead
 * declare const exportReport: Effect.Effect<void>
 *
 * const program = bulkhead.execute(exportReport).pipe(Priority.at("low"))
 * ```
 */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import { dual } from "effect/Function"

/** The four levels, highest first. */
export const levels = ["critical", "high", "normal", "low"] as const

/** How urgent a call is. */
export type Priority = (typeof levels)[number]

/** The priority of the running fiber, inherited by its forks. It is `normal` unless set. */
export const Current: Context.Reference<Priority> = Context.Reference<Priority>("seawall/Priority", {
  defaultValue: () => "normal"
})

/** Runs an effect, and every call that it makes, at a priority. */
export const at: {
  (priority: Priority): <A, E, R>(self: Effect.Effect<A, E, R>) => Effect.Effect<A, E, R>
  <A, E, R>(self: Effect.Effect<A, E, R>, priority: Priority): Effect.Effect<A, E, R>
} = dual(2, <A, E, R>(self: Effect.Effect<A, E, R>, priority: Priority) =>
  levels.includes(priority)
    ? Effect.provideService(self, Current, priority)
    : Effect.die(new RangeError(`Unknown priority ${JSON.stringify(priority)}. Use one of: ${levels.join(", ")}.`))
)
