import * as Effect from "effect/Effect"
import * as Latch from "effect/Latch"
import type { RunNotFound, RunStoreError } from "../../../RunErrors.ts"
import type { RunRecord } from "../../eventStore/types.ts"
import { findRecord } from "../log/replay.ts"
import { commitBusOf } from "../log/commitBus.ts"
import type { RunState } from "../log/runState.ts"
import type { Stores } from "../log/snapshots.ts"

/** The first wait for what another process does. Each is twice the last, up to the store's own interval. */
const FIRST_WAIT = 10

/**
 * Waits until a run's record passes a test, whichever process is driving it. What is committed here is heard at once.
 * While `isElsewhere`, the store is asked often at first, and again after each request that this process makes of the run.
 * It gives the run if this process has just finished it, which saves reading it back.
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
      Effect.sync(() => commitBusOf(stores.events).listen("run", runId, onCommit)),
      watch,
      (stopListening) => Effect.sync(stopListening)
    )
  })
