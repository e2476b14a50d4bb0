/** How a closing worker hands its runs over, and how long it waits for the store to take them. */
import { Deadline, Timeout } from "@seawall/core"
import * as Effect from "effect/Effect"
import * as FiberSet from "effect/FiberSet"
import * as Latch from "effect/Latch"
import type * as Scope from "effect/Scope"
import * as Semaphore from "effect/Semaphore"
import { type DriveError, type Engine, handOver, hasUncommitted, type CommitState } from "./runLoop.ts"
import { isOutage } from "../log/storeHealth.ts"

/** How long closing waits for a store that takes none of the runs. */
const PATIENCE = 5000

const RETRY_EVERY = 1000

/** With thousands at once, all would be read before the first was committed, and the store would seem to hang. */
const AT_ONCE = 256

/** The handovers in progress. Closing their scope waits for them, for as long as the store is taking runs. */
export interface Handovers {
  /** Starts to hand over a run that nothing drives any more. If the store is failing, it tries until the scope closes. */
  readonly start: (runId: string, hold: CommitState) => void
  readonly awaitAll: Effect.Effect<void>
}

export const makeHandovers = Effect.fnUntraced(function* (
  engine: Engine
): Effect.fn.Return<Handovers, never, Scope.Scope> {
  const pending = new Set<CommitState>()
  const permits = Semaphore.makeUnsafe(AT_ONCE)
  const lastTry = Latch.makeUnsafe()

  yield* Effect.addFinalizer(() => {
    // A commit that was under way when the wait ended may have gone through.
    const { length } = [...pending].filter(hasUncommitted)
    if (length === 0) return Effect.void
    return Effect.logWarning(
      `The store failed while the worker of ${JSON.stringify(engine.machine.name)} was closing, so ${length} of its ` +
        "runs were not handed over. Start a worker to recover them, as after a crash. A cluster does that by itself."
    )
  })
  const fibers = yield* FiberSet.make<void, never>()
  const fork = yield* Deadline.detach(FiberSet.runtime(fibers)<never>())
  const awaitAll = FiberSet.awaitEmpty(fibers)
  yield* Effect.addFinalizer(
    Effect.fnUntraced(function* () {
      yield* lastTry.open
      for (let left = Infinity; pending.size > 0 && pending.size < left;) {
        left = pending.size
        yield* Effect.raceFirst(awaitAll, Timeout.sleep(PATIENCE))
      }
    })
  )

  const shouldRetry = (error: DriveError) =>
    error._tag === "RunStoreError" && isOutage(error) && !lastTry.isOpen()
      ? Effect.as(Effect.timeoutOption(lastTry.await, RETRY_EVERY), true)
      : false

  return {
    start: (runId, hold) => {
      if (!hasUncommitted(hold)) return
      pending.add(hold)
      permits.withPermit(Effect.suspend(() => handOver(engine, runId, hold))).pipe(
        Effect.retry({ while: shouldRetry }),
        Effect.catchTag(["AppendRefused", "RunNotFound"], () => Effect.void),
        Effect.map(() => pending.delete(hold)),
        Effect.ignoreCause,
        fork
      )
    },
    awaitAll
  }
})
