/** Keeps a run that was only read from being acknowledged, or acted on, while a failover could still undo it. */
import * as Effect from "effect/Effect"
import { RunStoreError } from "../../../RunErrors.ts"
import type { RunRecord } from "../../eventStore/types.ts"
import type { RunState } from "./runState.ts"
import type { Stores } from "./snapshots.ts"

class LostEventsError extends RunStoreError {}

/** The error for a run that had events a moment ago which it no longer has. */
export const lostEventsError = (runId: string): RunStoreError =>
  new LostEventsError({
    reason: "unavailable",
    message: `Run ${JSON.stringify(runId)} was pruned, or set back by a failover, while it was being read. Try again.`
  })

/** Does some work once more if a failover has undone what it read. */
export const retryIfEventsLost = <A, E>(work: Effect.Effect<A, E>): Effect.Effect<A, E> =>
  Effect.catch(work, (error) => (error instanceof LostEventsError ? work : Effect.fail(error)))

/** Waits until a run's log, as it was read, is durable. An append to the run that succeeds confirms as much. */
export const confirm = ({ events }: Stores, record: RunRecord): Effect.Effect<void, RunStoreError> =>
  events.confirm === undefined
    ? Effect.void
    : Effect.flatMap(events.confirm(record), (kept) => (kept ? Effect.void : lostEventsError(record.id)))

/** Reads a run, and confirms what was read. */
export const readConfirmed = <E>(
  stores: Stores,
  read: Effect.Effect<RunState, E>
): Effect.Effect<RunState, E | RunStoreError> =>
  retryIfEventsLost(Effect.tap(read, (run) => confirm(stores, run.record())))
