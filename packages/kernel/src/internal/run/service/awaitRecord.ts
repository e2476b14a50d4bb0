import * as Effect from "effect/Effect"
import * as Latch from "effect/Latch"
import type { RunRecord } from "../../../EventStore.ts"
import type { RunNotFound, RunStoreError } from "../../../RunErrors.ts"
import type { Stores } from "../log/commitBus.ts"
import { findRecord } from "../log/replay.ts"
import type { RunState } from "../log/runState.ts"

/** The first poll interval for a run that another process drives. It doubles up to the store's own interval. */
const FIRST_WAIT = 10

/**
 * Waits until a run's record passes `test`, whichever process drives the run. Commits in this process are seen at once.
 * While `isElsewhere`, the store is polled quickly at first, and again after each of this process's requests to the run.
 * Returns the run if this process has just finished it, which saves loading it.
 */
export const awaitRecord = (
  stores: Stores,
  runId: string,
  kernel: string,
  test: (record: RunRecord) => boolean,
  isElsewhere: () => boolean
): Effect.Effect<RunState | undefined, RunNotFound | RunStoreError> =>
  Effect.suspend(() => {
    const { pollMillis } = stores.events
    const changed = Latch.makeUnsafe()
    let wait = FIRST_WAIT
    let finished: RunState | undefined

    const onCommit = (record: RunRecord, run: RunState | undefined) => {
      if (record.finished && record.kernel === kernel && test(record)) finished = run
      wait = FIRST_WAIT
      if (test(record) || isElsewhere()) changed.openUnsafe()
    }
    const watch = Effect.fnUntraced(function* () {
      while (finished === undefined && !test(yield* findRecord(stores, runId, kernel))) {
        const millis = isElsewhere() ? Math.min(wait, pollMillis) : pollMillis
        wait *= 2
        yield* pollMillis === Infinity ? changed.await : Effect.timeoutOption(changed.await, millis)
        changed.closeUnsafe()
      }
      return finished
    })
    return Effect.acquireUseRelease(
      Effect.sync(() => stores.bus.listen("run", runId, onCommit)),
      watch,
      (stopListening) => Effect.sync(stopListening)
    )
  })
