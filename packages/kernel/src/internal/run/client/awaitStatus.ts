import * as Effect from "effect/Effect"
import * as Latch from "effect/Latch"
import type { RunNotFound, RunStoreError } from "../../../RunErrors.ts"
import type { RunRecord } from "../../eventStore/types.ts"
import { findRecord } from "../log/replay.ts"
import { localOf } from "../engine/commitBus.ts"
import type { Run } from "../log/runState.ts"
import type { Stores } from "../log/snapshots.ts"

/** The first wait for what another process does. Each is twice the last, up to the store's own interval. */
const FIRST_WAIT = 10

/**
 * Waits until a run's record passes a test, whichever process is driving it. What is committed here is heard at once.
 * While `isElsewhere`, the store is asked often at first, and again after each request that this process makes of the run.
 * It gives the run if this process has just finished it, which saves reading it back.
 */
export const watchRecord = (
  stores: Stores,
  runId: string,
  kernel: string,
  test: (record: RunRecord) => boolean,
  isElsewhere: () => boolean
): Effect.Effect<Run | undefined, RunNotFound | RunStoreError> =>
  Effect.suspend(() => {
    const { pollMillis } = stores.events
    const news = Latch.makeUnsafe()
    let wait = FIRST_WAIT
    let finished: Run | undefined

    const hear = (record: RunRecord, run: Run | undefined) => {
      if (record.finished && record.kernel === kernel && test(record)) finished = run
      wait = FIRST_WAIT
      if (test(record) || isElsewhere()) news.openUnsafe()
    }
    const watch = Effect.fnUntraced(function* () {
      while (finished === undefined && !test(yield* findRecord(stores, runId, kernel))) {
        const millis = isElsewhere() ? Math.min(wait, pollMillis) : pollMillis
        wait *= 2
        yield* pollMillis === Infinity ? news.await : Effect.timeoutOption(news.await, millis)
        news.closeUnsafe()
      }
      return finished
    })
    return Effect.acquireUseRelease(
      Effect.sync(() => localOf(stores.events).listen("run", runId, hear)),
      watch,
      (stopListening) => Effect.sync(stopListening)
    )
  })
