/** Keeps a run that was only read from being acknowledged, or acted on, while a failover could still undo it. */
import * as Effect from "effect/Effect"
import { RunStoreError } from "../../RunErrors.ts"
import type { RunRecord } from "../stores/types.ts"
import type { Run } from "./run.ts"
import type { Stores } from "./snapshots.ts"

const isConfirmed = (stores: Stores, record: RunRecord): Effect.Effect<boolean, RunStoreError> =>
  stores.events.confirm?.(record) ?? Effect.succeed(true)

/** The error for a run that had events a moment ago which it no longer has. */
export const lost = (runId: string): RunStoreError =>
  new RunStoreError({
    reason: "unavailable",
    message: `Run ${JSON.stringify(runId)} was pruned, or set back by a failover, while it was being read. Try again.`
  })

/** Waits until a run's log, as it was read, is durable. An append to the run that succeeds confirms as much. */
export const confirm = (stores: Stores, record: RunRecord): Effect.Effect<void, RunStoreError> =>
  Effect.flatMap(isConfirmed(stores, record), (kept) => (kept ? Effect.void : lost(record.id)))

/** Reads a run, again if need be, until what was read is confirmed. */
export const readConfirmed = <E>(stores: Stores, read: Effect.Effect<Run, E>): Effect.Effect<Run, E | RunStoreError> =>
  Effect.flatMap(read, (run) =>
    Effect.flatMap(isConfirmed(stores, run.record()), (kept) =>
      kept ? Effect.succeed(run) : readConfirmed(stores, read)
    )
  )
