/** Appends a request from outside a run, such as a signal. The run's worker may be appending at the same time. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Schedule from "effect/Schedule"
import { RunRefused, RunStoreError } from "../../../RunErrors.ts"
import type { LogEvent } from "../../../Runs.ts"
import { messageOf } from "../../messageOf.ts"
import type { Machine } from "../definition/machine.ts"
import type { Stores } from "./commitBus.ts"
import { confirm, load, type LoadError, retryIfEventsLost } from "./replay.ts"
import { EventTooLarge, type RunState } from "./runState.ts"

export type RequestError = RunRefused | LoadError

export const runRefused = (runId: string, reason: RunRefused["reason"], why: string): RunRefused =>
  new RunRefused({
    runId: String(runId),
    reason,
    message: `Run ${JSON.stringify(runId)}: ${why.replace(/(?<![.?])$/, ".")}`
  })

/** Runs code that throws if the caller's values are invalid, and fails with `RunRefused` if it does. */
export const refuseOnThrow = <A>(runId: string, body: () => A): Effect.Effect<A, RunRefused> =>
  Effect.try({
    try: body,
    catch: (thrown) =>
      thrown instanceof RunRefused
        ? thrown
        : runRefused(runId, thrown instanceof EventTooLarge ? "tooLarge" : "invalid", messageOf(thrown))
  })

/** No delay is needed: a refused append means that another process has just appended, and the next read will see that. */
const conflictRetries = Schedule.recurs(200)

/**
 * Loads the run, and appends the event that `decide` returns, if any. Returns whether it appended.
 *
 * When a caller repeats a request, `decide` finds it already done or refuses it for the run's state. Either result tells
 * the caller that its original request was stored, so in both cases the read is confirmed first.
 */
export const appendExternalEvent = (
  stores: Stores,
  runId: string,
  machine: Machine | undefined,
  decide: (run: RunState) => LogEvent | undefined
): Effect.Effect<boolean, RequestError> => {
  const { bus } = stores
  const tryAppend = Effect.gen(function* () {
    const run = yield* load(stores, runId, { machine, fromSnapshot: true })
    const loaded = run.record()
    const now = yield* Clock.currentTimeMillis
    yield* refuseOnThrow(runId, () => {
      const event = decide(run)
      if (event === undefined) return
      // The request's value is encoded for the current version, so the log must switch to that version first.
      if (machine !== undefined && run.control.version !== machine.version) {
        run.stage({ type: "Migrated", version: machine.version }, now)
      }
      run.stage(event, now, { maxBytes: machine?.maxEventBytes ?? 64 * 1024 })
    }).pipe(Effect.tapError(({ reason }) => (reason === "state" ? confirm(stores, loaded) : Effect.void)))
    if (run.hasStaged) return yield* Effect.as(bus.commit(run), true)
    yield* confirm(stores, loaded)
    // If the original request was stored but reported a failure, no worker has been notified of it.
    bus.publish(loaded)
    return false
  })
  return bus.appendLocks.withLock(runId, tryAppend).pipe(
    retryIfEventsLost,
    Effect.retry({ schedule: conflictRetries, while: (error) => error._tag === "AppendRefused" }),
    Effect.catchTag("AppendRefused", () => {
      const message = `Run ${JSON.stringify(runId)} is being written too fast by another process. Try again.`
      return new RunStoreError({ reason: "locked", message })
    })
  )
}
