/**
 * A replicated store can show an append before it is durable, and a failover can then undo it. So a run that was only read
 * is confirmed before it is reported to a caller or acted on.
 */
import * as Effect from "effect/Effect"
import type { RunRecord } from "../../../EventStore.ts"
import { RunStoreError } from "../../../RunErrors.ts"
import type { Stores } from "./commitBus.ts"
import type { RunState } from "./runState.ts"

class LostEventsError extends RunStoreError {}

/** The error for a run that no longer has events that were just read. */
export const lostEventsError = (runId: string): RunStoreError =>
  new LostEventsError({
    reason: "unavailable",
    message: `Run ${JSON.stringify(runId)} was pruned, or set back by a failover, while it was being read. Try again.`
  })

/** Runs `work` once more if a failover has undone what it read. */
export const retryIfEventsLost = <A, E>(work: Effect.Effect<A, E>): Effect.Effect<A, E> =>
  Effect.catch(work, (error) => (error instanceof LostEventsError ? work : Effect.fail(error)))

/** Waits until a run's log, as it was read, is durable. A successful append to the run proves the same. */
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
