/** When a worker closes, commits what it holds for each unfinished run, so that another worker can continue the run. */
import { Deadline, Timeout } from "@seawall/core"
import * as Effect from "effect/Effect"
import * as FiberSet from "effect/FiberSet"
import * as Latch from "effect/Latch"
import type * as Scope from "effect/Scope"
import * as Semaphore from "effect/Semaphore"
import { isOutage } from "../log/storeHealth.ts"
import type { CommitState } from "./commitState.ts"
import type { DriveError } from "./ownership.ts"
import { handOver, type WorkerContext } from "./runLoop.ts"

/** Closing gives up after this long without any handover succeeding. */
const PROGRESS_TIMEOUT = 5000

const RETRY_INTERVAL = 1000

/** With thousands at once, all would be loaded before the first was committed, which would look like no progress. */
const CONCURRENCY = 256

/** Closing the scope waits for the handovers, for as long as they make progress. */
interface Handovers {
  /** Starts the handover of a run that is no longer driven. During an outage, this retries until the scope closes. */
  readonly start: (runId: string, commits: CommitState) => void
  readonly awaitAll: Effect.Effect<void>
}

export const makeHandovers = Effect.fnUntraced(function* (
  worker: WorkerContext
): Effect.fn.Return<Handovers, never, Scope.Scope> {
  const pending = new Set<CommitState>()
  const permits = Semaphore.makeUnsafe(CONCURRENCY)
  const scopeClosing = Latch.makeUnsafe()

  yield* Effect.addFinalizer(() => {
    // A commit that was in flight when the wait ended may have succeeded.
    const { length } = [...pending].filter((commits) => commits.hasUncommitted)
    if (length === 0) return Effect.void
    return Effect.logWarning(
      `The store failed while the worker of ${JSON.stringify(worker.driver.kernel)} was closing, so ${length} of its ` +
        "runs were not handed over. Start a worker to recover them, as after a crash. A cluster does that by itself."
    )
  })
  const fibers = yield* FiberSet.make<void, never>()
  const fork = yield* Deadline.detach(FiberSet.runtime(fibers)<never>())
  const awaitAll = FiberSet.awaitEmpty(fibers)
  yield* Effect.addFinalizer(
    Effect.fnUntraced(function* () {
      yield* scopeClosing.open
      for (let left = Infinity; pending.size > 0 && pending.size < left;) {
        left = pending.size
        yield* Effect.raceFirst(awaitAll, Timeout.sleep(PROGRESS_TIMEOUT))
      }
    })
  )

  const shouldRetry = (error: DriveError) =>
    error._tag === "RunStoreError" && isOutage(error) && !scopeClosing.isOpen()
      ? Effect.as(Effect.timeoutOption(scopeClosing.await, RETRY_INTERVAL), true)
      : false

  return {
    start: (runId, commits) => {
      if (!commits.hasUncommitted) return
      pending.add(commits)
      permits.withPermit(Effect.suspend(() => handOver(worker, runId, commits))).pipe(
        Effect.retry({ while: shouldRetry }),
        Effect.catchTag(["AppendRefused", "RunNotFound"], () => Effect.void),
        Effect.map(() => pending.delete(commits)),
        Effect.ignoreCause,
        fork
      )
    },
    awaitAll
  }
})
