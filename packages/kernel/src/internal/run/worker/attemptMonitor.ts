/** Interrupts attempts that are no longer wanted, because the run is cancelled or taken over, or the worker is closing. */
import * as Array from "effect/Array"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Latch from "effect/Latch"
import type * as Scope from "effect/Scope"
import type * as EventStore from "../../../EventStore.ts"
import type { Stores } from "../log/commitBus.ts"
import { confirm, findRecord, replayTo } from "../log/replay.ts"
import type { RunState } from "../log/runState.ts"

/** In a cluster, the longest time between checks for a takeover. */
const CLUSTER_POLL_INTERVAL = 1000

/** The runs in one query, and the queries in one poll. With more attempts than that, each is checked less often. */
const PAGE = 1000
const PAGES_PER_POLL = 5

/** Whether the run has ended, or another worker has written to it, since `run` was committed. */
const endedOrTakenOver = (stores: Stores, run: RunState, record: EventStore.RunRecord) =>
  record.seq === run.head.seq
    ? Effect.succeed(false)
    : Effect.map(
        replayTo(stores, record, record.seq, { fromSnapshot: true }),
        ({ control }) => control.end !== undefined || control.workSeq !== run.control.workSeq
      )

/**
 * For an attempt whose claim is not held, as after a pause of the process. Returns only once the store shows that no other
 * worker has written to the run. Otherwise it waits until the monitor interrupts it.
 */
export const awaitNoTakeover = Effect.fnUntraced(function* (stores: Stores, run: RunState): Effect.fn.Return<void> {
  const check = Effect.flatMap(findRecord(stores, run.id, run.kernel), (record) =>
    endedOrTakenOver(stores, run, record)
  )
  while (yield* Effect.orElseSucceed(check, () => true)) yield* Effect.sleep(CLUSTER_POLL_INTERVAL)
})

export interface AttemptMonitor {
  /** Runs the attempt that `run` has just started. Returns undefined if the attempt was interrupted as unwanted. */
  readonly watch: <A>(run: RunState, hasStarted: () => boolean, work: Effect.Effect<A>) => Effect.Effect<A | undefined>
  /** Interrupts the attempts whose handlers have not started. From now on `isClosing` is true. */
  readonly close: () => void
  readonly isClosing: () => boolean
  /** Interrupts a run's attempt, now or when it starts, because this process has committed the run's cancellation. */
  readonly cancelled: (runId: string) => void
  /** Clears `cancelled` when the run's drive has ended. */
  readonly forget: (runId: string) => void
}

interface WatchedAttempt {
  readonly run: RunState
  readonly hasStarted: () => boolean
  readonly unwanted: Deferred.Deferred<undefined>
  /** The run's `seq` at the last check. */
  checkedSeq: number
}

const getRecords = (store: EventStore.Service, ids: ReadonlyArray<string>) =>
  store.getMany?.(ids) ??
  Effect.map(
    Effect.forEach(ids, (id) => store.get(id)),
    Array.getSomes
  )

/** Outside a cluster, an attempt is left to finish after a takeover, since neither worker has a better claim to the run. */
export const makeAttemptMonitor = Effect.fnUntraced(function* (
  stores: Stores,
  clustered: boolean
): Effect.fn.Return<AttemptMonitor, never, Scope.Scope> {
  const watched = new Map<string, WatchedAttempt>()
  const cancelled = new Set<string>()
  const hasAttempts = Latch.makeUnsafe()
  const interval = Math.min(stores.events.pollMillis, clustered ? CLUSTER_POLL_INTERVAL : Infinity)
  let closing = false

  const stop = (attempt: WatchedAttempt | undefined) =>
    attempt && Deferred.doneUnsafe(attempt.unwanted, Exit.succeed(undefined))

  const check = Effect.fnUntraced(function* (attempt: WatchedAttempt, record: EventStore.RunRecord | undefined) {
    // A missing run was pruned, or undone by a failover.
    if (record === undefined) return void stop(attempt)
    if (record.seq === attempt.checkedSeq) return
    if (record.status === "cancelled" || (clustered && (yield* endedOrTakenOver(stores, attempt.run, record)))) {
      yield* confirm(stores, record)
      stop(attempt)
    }
    attempt.checkedSeq = record.seq
  })

  const checkPage = Effect.fnUntraced(function* (page: ReadonlyArray<WatchedAttempt>) {
    const live = page.filter((attempt) => watched.get(attempt.run.id) === attempt)
    if (live.length === 0) return
    const ids = live.map(({ run }) => run.id)
    const found = yield* stores.bus.health.trackRead(getRecords(stores.events, ids))
    const records = new Map(found.map((record) => [record.id, record]))
    for (const attempt of live) {
      // One run that cannot be read must not keep the others from being checked. The next poll tries it again.
      if (watched.get(attempt.run.id) === attempt) yield* Effect.ignore(check(attempt, records.get(attempt.run.id)))
    }
  })

  const poll = Effect.gen(function* () {
    if (watched.size === 0) hasAttempts.closeUnsafe()
    yield* hasAttempts.await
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
        hasAttempts.openUnsafe()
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
