/** The work that keeps the backlog's count true, and the store bounded. */
import { EventStore, Runs, type RunStoreError } from "@seawall/kernel"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type { Stores } from "../store/open.ts"
import { Delivery } from "./deliveryKernel.ts"
import type { BacklogCounter } from "./backlog.ts"
import type { InFlight } from "./inFlight.ts"
import { readStored } from "./readDelivery.ts"

const kernel = Delivery.kernelName

export const isWaiting = ({ status }: EventStore.RunRecord): boolean => status === "running" || status === "blocked"

const recordOf = (id: string) => EventStore.EventStore.use((store) => Effect.map(store.get(id), Option.getOrUndefined))

const eachWith = Effect.fnUntraced(function* <R>(
  status: EventStore.RunStatusName,
  visit: (record: EventStore.RunRecord) => Effect.Effect<unknown, RunStoreError, R>
) {
  let cursor: string | undefined
  do {
    const page = yield* Runs.list({ kernel, status, cursor, limit: 500 })
    yield* Effect.forEach(page.runs, visit, { concurrency: 4, discard: true })
    yield* Effect.yieldNow
    cursor = page.next
  } while (cursor !== undefined)
})

/** Brings the ledger up to date with what other processes have done, and this one before a restart. */
export const recount = Effect.fnUntraced(function* (
  ledger: BacklogCounter
): Effect.fn.Return<void, RunStoreError, Stores> {
  const unseen = new Set(ledger.waiting())
  const count = ({ id }: EventStore.RunRecord) => {
    if (unseen.delete(id) || ledger.has(id)) return Effect.void
    return readStored(id).pipe(
      Effect.map((stored) => stored?.status === "pending" && ledger.add(id, stored.request.route)),
      // The kernel reports a run that cannot be read. It must not stop the count of the others.
      Effect.catchTag("ReplayFailed", () => Effect.void)
    )
  }
  yield* eachWith("running", count)
  yield* eachWith("blocked", count)
  // A run that went from blocked to running between the two listings is in neither.
  for (const id of unseen) {
    const record = yield* recordOf(id)
    if (record === undefined || !isWaiting(record)) ledger.remove(id)
  }
})

const MINUTE = 60_000

/**
 * Takes over the attempts that another gateway on the store has left standing. Outside a cluster nothing tells whether
 * that one is alive, so each run is left for longer each time, and two that are both alive seldom trade it.
 */
export const recoverOrphans = Effect.fnUntraced(function* (
  shift: InFlight
): Effect.fn.Return<void, RunStoreError, Stores | Delivery> {
  const now = yield* Clock.currentTimeMillis
  yield* eachWith("running", ({ id, createdAt, updatedAt, wakeAt }) => {
    // The worker finds a run that is due.
    if (wakeAt !== undefined || shift.full) return Effect.void
    const patience = Math.min(Math.max(updatedAt - createdAt, MINUTE), 60 * MINUTE)
    if (shift.stopped || shift.held.has(id) || now - updatedAt < patience) return Effect.void
    // The worker goes on with the run, and reports its errors.
    return Effect.ignore(Effect.timeoutOption(Delivery.runUntilBlocked(id), 1))
  })
})

/** Removes the runs that finished too long ago. One that failed that long ago is cancelled, and so goes in its turn. */
export const pruneExpired = Effect.fnUntraced(function* (
  retentionMillis: number
): Effect.fn.Return<void, RunStoreError, Stores> {
  yield* Effect.catchTag(Runs.prune({ kernel, olderThan: retentionMillis }), "InvalidOptions", Effect.die)
  const before = (yield* Clock.currentTimeMillis) - retentionMillis
  const isStale = (record: EventStore.RunRecord | undefined) => record?.status === "failed" && record.updatedAt < before
  let abandoned = 0
  const abandon = Effect.fnUntraced(
    function* (id: string) {
      // It may have been retried since it was listed.
      if (!isStale(yield* recordOf(id))) return
      yield* Runs.cancel(id, "It failed, and was not retried within the route's retention.")
      abandoned++
    },
    Effect.catchTag(["RunNotFound", "RunRefused", "ReplayFailed"], () => Effect.void)
  )
  yield* eachWith("failed", (record) => (isStale(record) ? abandon(record.id) : Effect.void))
  if (abandoned > 0)
    yield* Effect.logWarning(`Cancelled durable requests that failed and were not retried: ${abandoned}.`)
})
