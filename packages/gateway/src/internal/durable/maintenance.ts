/** Periodic scans of the store: they recount the backlog, recover orphans and prune old runs. */
import { EventStore, Runs, type RunStoreError } from "@seawall/kernel"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type { BacklogCounter } from "./backlog.ts"
import { Delivery } from "./deliveryKernel.ts"
import type { InFlightDeliveries } from "./inFlight.ts"
import { readDelivery } from "./readDelivery.ts"
import type { Stores } from "./types.ts"

const kernel = Delivery.kernelName

export const isWaiting = ({ status }: EventStore.RunRecord): boolean => status === "running" || status === "blocked"

const getRun = (id: string) => EventStore.EventStore.use((store) => Effect.map(store.get(id), Option.getOrUndefined))

const forEachRun = Effect.fnUntraced(function* <R>(
  status: EventStore.RunStatusName,
  f: (record: EventStore.RunRecord) => Effect.Effect<unknown, RunStoreError, R>
) {
  let cursor: string | undefined
  do {
    const page = yield* Runs.list({ kernel, status, cursor, limit: 500 })
    yield* Effect.forEach(page.runs, f, { concurrency: 4, discard: true })
    yield* Effect.yieldNow
    cursor = page.next
  } while (cursor !== undefined)
})

/** Updates the backlog with what other processes have written, and what this one wrote before a restart. */
export const recountBacklog = Effect.fnUntraced(function* (
  backlog: BacklogCounter
): Effect.fn.Return<void, RunStoreError, Stores> {
  const unseen = new Set(backlog.waiting())
  const count = ({ id }: EventStore.RunRecord) => {
    if (unseen.delete(id) || backlog.has(id)) return Effect.void
    return readDelivery(id).pipe(
      Effect.map((delivery) => delivery?.status === "pending" && backlog.add(id, delivery.request.route)),
      // An unreadable run must not stop the count. The kernel reports it.
      Effect.catchTag("ReplayFailed", () => Effect.void)
    )
  }
  yield* forEachRun("running", count)
  yield* forEachRun("blocked", count)
  // A run that went from blocked to running between the two listings is in neither.
  for (const id of unseen) {
    const record = yield* getRun(id)
    if (record === undefined || !isWaiting(record)) backlog.remove(id)
  }
})

const MINUTE = 60_000

/**
 * Takes over runs whose attempt began in another gateway and has stalled. Outside a cluster there is no way to know if
 * that gateway is alive, so the wait grows with the run's age, and two live gateways seldom take a run from each other.
 */
export const recoverOrphans = Effect.fnUntraced(function* (
  inFlight: InFlightDeliveries
): Effect.fn.Return<void, RunStoreError, Stores | Delivery> {
  const now = yield* Clock.currentTimeMillis
  yield* forEachRun("running", ({ id, createdAt, updatedAt, wakeAt }) => {
    // A run with a `wakeAt` is no orphan: the worker polls for it.
    if (wakeAt !== undefined || inFlight.full) return Effect.void
    const orphanAfter = Math.min(Math.max(updatedAt - createdAt, MINUTE), 60 * MINUTE)
    if (inFlight.stopped || inFlight.attempts.has(id) || now - updatedAt < orphanAfter) return Effect.void
    // This only has to start the takeover. The worker continues the run, and reports its errors.
    return Effect.ignore(Effect.timeoutOption(Delivery.runUntilBlocked(id), 1))
  })
})

/** Deletes finished runs that are past the retention. A failed run of that age is cancelled, and deleted one retention later. */
export const pruneExpired = Effect.fnUntraced(function* (
  retentionMillis: number
): Effect.fn.Return<void, RunStoreError, Stores> {
  yield* Effect.catchTag(Runs.prune({ kernel, olderThan: retentionMillis }), "InvalidOptions", Effect.die)
  const before = (yield* Clock.currentTimeMillis) - retentionMillis
  const isStale = (record: EventStore.RunRecord | undefined) => record?.status === "failed" && record.updatedAt < before
  let cancelled = 0
  const cancel = Effect.fnUntraced(
    function* (id: string) {
      // The run may have been retried since it was listed.
      if (!isStale(yield* getRun(id))) return
      yield* Runs.cancel(id, "It failed, and was not retried within the route's retention.")
      cancelled++
    },
    Effect.catchTag(["RunNotFound", "RunRefused", "ReplayFailed"], () => Effect.void)
  )
  yield* forEachRun("failed", (record) => (isStale(record) ? cancel(record.id) : Effect.void))
  if (cancelled > 0)
    yield* Effect.logWarning(`Cancelled durable requests that failed and were not retried: ${cancelled}.`)
})
