import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Scheduler from "effect/Scheduler"
import type { Host } from "./poller.ts"
import { stateOfFailure, type State, stateOf, unhealthy } from "./state.ts"

const notSynchronous = unhealthy("Its read did not answer at once. Use addCheck for a status that takes time to find.")

/** Runs `read` to its end within the call, so that a report can never hang. */
export const makeSyncReader = (runtime: Host, label: string, read: Effect.Effect<unknown, unknown>): (() => State) => {
  const fork = Effect.runForkWith(Context.add(runtime.context, Scheduler.PreventSchedulerYield, true))
  let failing = false
  const failed = (state: State, cause: Cause.Cause<unknown>): State => {
    if (!failing) fork(Effect.logWarning(`${label} is unhealthy. ${state.reason}`, cause))
    failing = true
    return state
  }
  return () => {
    // The last read waited, and has not stopped yet.
    if (runtime.background.size > 0) return notSynchronous
    const fiber = fork(Effect.map(read, stateOf))
    const exit = fiber.pollUnsafe()
    if (exit === undefined) {
      runtime.background.adopt(fiber)
      fiber.interruptUnsafe()
      return failed(notSynchronous, Cause.empty)
    }
    if (Exit.isFailure(exit)) return failed(stateOfFailure(exit.cause), exit.cause)
    failing = false
    return exit.value
  }
}
