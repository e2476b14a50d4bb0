/** How an attempt learns that it is no longer wanted: its run is cancelled or taken over, or its worker is closing. */
import * as Array from "effect/Array"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Latch from "effect/Latch"
import type * as Scope from "effect/Scope"
import type { RunStoreError } from "../../../RunErrors.ts"
import type { EventStoreService, RunRecord } from "../../eventStore/types.ts"
import { confirm } from "../log/confirm.ts"
import { findRecord, replayTo, type LoadError } from "../log/replay.ts"
import { commitBusOf } from "../log/commitBus.ts"
import type { Claim } from "./ownership.ts"
import type { RunState } from "../log/runState.ts"
import type { Stores } from "../log/snapshots.ts"

/** In a cluster, the longest that an attempt goes without looking for a takeover. */
const LOOK_EVERY = 1000

/** How many runs one query asks for, and how many queries one poll makes. With more attempts, each is checked less often. */
const PAGE = 1000
const PAGES_PER_POLL = 5

/** Whether another worker has written to a run, or it has ended, since it stood as `run`. */
const wasTakenOver = (stores: Stores, run: RunState, record: RunRecord): Effect.Effect<boolean, LoadError> =>
  record.seq === run.head.seq
    ? Effect.succeed(false)
    : Effect.map(
        replayTo(stores, record, record.seq, { fromSnapshot: true }),
        ({ control }) => control.end !== undefined || control.workSeq !== run.control.workSeq
      )

/** Returns only if the attempt is still wanted. The process may have stood still since it committed the attempt. */
export const awaitOwnership = Effect.fnUntraced(function* (stores: Stores, run: RunState, claim: Claim) {
  if (claim() === "held") return
  const movedOn = Effect.flatMap(findRecord(stores, run.id, run.kernel), (record) => wasTakenOver(stores, run, record))
  while (yield* Effect.orElseSucceed(movedOn, () => true)) yield* Effect.sleep(LOOK_EVERY)
})

/** Watches one worker's attempts in progress. */
export interface AttemptMonitor {
  /** Runs the attempt that `run` has just begun. If that stops being wanted, it is interrupted and this returns undefined. */
  readonly watch: <A>(run: RunState, hasStarted: () => boolean, work: Effect.Effect<A>) => Effect.Effect<A | undefined>
  /** Stops the attempts whose handlers have not started. From now on `isClosing` is true. */
  readonly close: () => void
  readonly isClosing: () => boolean
  /** Notes that a run has been cancelled in this process. */
  readonly cancelled: (runId: string) => void
  /** Forgets that, once nothing is driving the run. */
  readonly forget: (runId: string) => void
}

interface WatchedAttempt {
  readonly run: RunState
  readonly hasStarted: () => boolean
  readonly unwanted: Deferred.Deferred<undefined>
  /** The number of the last event that is known to have left the attempt wanted. */
  checkedSeq: number
}

const recordsOf = (
  store: EventStoreService,
  ids: ReadonlyArray<string>
): Effect.Effect<ReadonlyArray<RunRecord>, RunStoreError> =>
  store.getMany?.(ids) ??
  Effect.map(
    Effect.forEach(ids, (id) => store.get(id)),
    Array.getSomes
  )

/**
 * Outside a cluster an attempt that another worker takes over is left to finish, since nothing says that the other has the
 * better right to it.
 */
export const makeAttemptMonitor = Effect.fnUntraced(function* (
  stores: Stores,
  inCluster: boolean
): Effect.fn.Return<AttemptMonitor, never, Scope.Scope> {
  const watched = new Map<string, WatchedAttempt>()
  const cancelled = new Set<string>()
  const busy = Latch.makeUnsafe()
  const interval = Math.min(stores.events.pollMillis, inCluster ? LOOK_EVERY : Infinity)
  let closing = false

  const stop = (attempt: WatchedAttempt | undefined) =>
    attempt && Deferred.doneUnsafe(attempt.unwanted, Exit.succeed(undefined))

  const check = Effect.fnUntraced(function* (attempt: WatchedAttempt, record: RunRecord | undefined) {
    // A run that is gone was pruned, or undone by a failover.
    if (record === undefined) return void stop(attempt)
    if (record.seq === attempt.checkedSeq) return
    if (record.status === "cancelled" || (inCluster && (yield* wasTakenOver(stores, attempt.run, record)))) {
      yield* confirm(stores, record)
      stop(attempt)
    }
    attempt.checkedSeq = record.seq
  })

  const checkPage = Effect.fnUntraced(function* (page: ReadonlyArray<WatchedAttempt>) {
    const live = page.filter((attempt) => watched.get(attempt.run.id) === attempt)
    if (live.length === 0) return
    const ids = live.map(({ run }) => run.id)
    const found = yield* commitBusOf(stores.events).health.reading(recordsOf(stores.events, ids))
    const records = new Map(found.map((record) => [record.id, record]))
    for (const attempt of live) {
      // One run that cannot be read must not keep the others from being checked. The next poll tries it again.
      if (watched.get(attempt.run.id) === attempt) yield* Effect.ignore(check(attempt, records.get(attempt.run.id)))
    }
  })

  const poll = Effect.gen(function* () {
    if (watched.size === 0) busy.closeUnsafe()
    yield* busy.await
    yield* Effect.sleep(interval)
    for (const [index, page] of Array.chunksOf(watched.values(), PAGE).entries()) {
      if (index > 0) yield* index % PAGES_PER_POLL === 0 ? Effect.sleep(interval) : Effect.yieldNow
      yield* Effect.ignore(checkPage(page))
    }
  })
  if (interval !== Infinity) yield* Effect.forkScoped(Effect.forever(poll))

  return {
    watch: (run, hasStarted, work) =>
      Effect.suspend(() => {
        if (closing || cancelled.has(run.id)) return Effect.undefined
        const unwanted = Deferred.makeUnsafe<undefined>()
        watched.set(run.id, { run, hasStarted, unwanted, checkedSeq: run.head.seq })
        busy.openUnsafe()
        const done = Effect.sync(() => watched.delete(run.id))
        return Effect.ensuring(Effect.raceFirst(work, Deferred.await(unwanted)), done)
      }),
    close: () => {
      closing = true
      for (const attempt of watched.values()) if (!attempt.hasStarted()) stop(attempt)
    },
    isClosing: () => closing,
    cancelled: (runId) => {
      cancelled.add(runId)
      stop(watched.get(runId))
    },
    forget: (runId) => void cancelled.delete(runId)
  }
})
