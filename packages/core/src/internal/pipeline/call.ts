import type * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type { AnyFiber } from "../time/timers.ts"
import type { CallOptions } from "./hooks.ts"
import type { Results } from "./results.ts"

/** Inside a pipeline the caller's types are erased; `fromStage` puts them back. */
export type AnyEffect = Effect.Effect<unknown, unknown>
export type AnyExit = Exit.Exit<unknown, unknown>

/**
 * The rest of a pipeline. It is called on the running `fiber`, once for each attempt, and the effect that it returns
 * is run at once on that fiber.
 *
 * The fiber can be interrupted between the two. So a handler takes nothing that must be given back (a permit, a probe
 * slot) until its clean-up is in place: it returns `onExitPrimitive(suspend(take), giveBack)`.
 */
export type Handler = (call: Call, fiber: AnyFiber) => AnyEffect

/** One execution of a policy, shared by all of its stages. */
export class Call {
  readonly work: AnyEffect
  readonly options: CallOptions
  /** Tracks values that need releasing, if there is a release hook. */
  readonly results: Results | undefined
  /** The call that this one was forked from, or itself. */
  readonly root: Call
  /** Whether the attempt is still held locally, so that the dependency has not seen it. */
  waiting = false
  /** When the attempt's last local wait ended. Time before that is not the dependency's latency. */
  waitedUntil = -Infinity
  /** The budget already credited with this call's success. */
  credited: object | undefined = undefined

  constructor(work: AnyEffect, options: CallOptions, results: Results | undefined, root?: Call) {
    this.work = work
    this.options = options
    this.results = results
    this.root = root ?? this
  }

  /** The same call for an attempt that runs beside others, with its own record of waiting. */
  fork(): Call {
    return new Call(this.work, this.options, this.results, this.root)
  }
}
