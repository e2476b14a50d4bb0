/** Reads deliveries from the store. */
import { EventStore, ReplayFailed, Runs, RunStoreError } from "@seawall/kernel"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Schema from "effect/Schema"
import { Delivery, DeliveryError, StoredRequest, StoredResponse } from "./deliveryKernel.ts"
import type { ListedRun, ListedRuns, ReadError, Stores } from "./types.ts"

/** A delivery as its log records it, secrets included. Only its client and its upstream may be shown any of it. */
export interface DeliveryRecord {
  readonly id: string
  readonly request: StoredRequest
  readonly status: "pending" | "completed" | "failed" | "cancelled"
  readonly updatedAt: number
  /** The number of the attempt that is in flight, if one is. */
  readonly attempt?: number | undefined
  /** How the delivery ended, unless it has been retried since. */
  readonly outcome?: DeliveryError | { readonly _tag: "Delivered"; readonly answer: StoredResponse } | undefined
}

const decodeRequest = Schema.decodeUnknownSync(StoredRequest)
const decodeResponse = Schema.decodeUnknownSync(StoredResponse)
const decodeError = Schema.decodeUnknownSync(DeliveryError)

const statuses = { Completed: "completed", Failed: "failed", Cancelled: "cancelled" } as const

const outcomeIn = (events: ReadonlyArray<Runs.LogEvent>): DeliveryRecord["outcome"] => {
  const last = events.findLast(({ type }) => ["ActionSucceeded", "ActionFailed", "RetryRequested"].includes(type))
  if (last?.type === "ActionSucceeded") return { _tag: "Delivered", answer: decodeResponse(last.value) }
  return last?.type === "ActionFailed" && last.failure._tag === "Permanent"
    ? decodeError(last.failure.error)
    : undefined
}

const fromTimeline = ({ runId, kernel, status, updatedAt, events }: Runs.Timeline): DeliveryRecord | undefined => {
  const [first] = events
  if (kernel !== Delivery.kernelName || first?.type !== "Started") return undefined
  const last = status._tag === "Running" ? events.findLast(({ type }) => type !== "Migrated") : undefined
  return {
    id: runId,
    request: decodeRequest(first.input),
    status: status._tag === "Running" || status._tag === "Blocked" ? "pending" : statuses[status._tag],
    updatedAt,
    attempt: last?.type === "AttemptStarted" ? last.attempt : last?.type === "ActionRequested" ? 1 : undefined,
    outcome: outcomeIn(events)
  }
}

const unreadable = ({ runId, version }: Runs.Timeline): ReplayFailed => {
  const message = `Run ${JSON.stringify(runId)} is of version ${version}, and is not a delivery that this release can read.`
  return new ReplayFailed({ runId, seq: 1, reason: "unreadable", message })
}

type ReadDelivery = Effect.Effect<DeliveryRecord | undefined, ReplayFailed | RunStoreError, Stores>

const toDelivery = (read: Effect.Effect<Runs.Timeline, ReadError, Stores>): ReadDelivery =>
  read.pipe(
    Effect.flatMap((timeline) => Effect.try({ try: () => fromTimeline(timeline), catch: () => unreadable(timeline) })),
    Effect.catchTag("RunNotFound", () => Effect.undefined)
  )

/** Reads a delivery, if the store has it. */
export const readDelivery = (runId: string): ReadDelivery => toDelivery(Runs.timeline(runId, { reveal: true }))

/** The error for a delivery that the store had a moment ago. */
export const runLost = (runId: string): RunStoreError => {
  const message = `Run ${JSON.stringify(runId)} was pruned, or set back by a failover, while it was being read.`
  return new RunStoreError({ reason: "unavailable", message })
}

const confirmedTimeline = Effect.fnUntraced(function* (runId: string) {
  const store = yield* EventStore.EventStore
  // Read a second time if a failover has undone what the first read saw.
  for (let reads = 0; reads < 2; reads++) {
    const timeline = yield* Runs.timeline(runId, { reveal: true })
    const last = timeline.events.at(-1)
    if (store.confirm === undefined || last === undefined) return timeline
    if (yield* store.confirm({ id: runId, seq: last.seq, hash: last.hash })) return timeline
  }
  return yield* runLost(runId)
})

/** Reads a delivery to report it to its client. It returns only what a failover of the store cannot undo. */
export const readConfirmed = (runId: string): ReadDelivery => toDelivery(confirmedTimeline(runId))

const Summary = Schema.Struct({ method: Schema.String, path: Schema.String, pool: Schema.String })
const decodeStarted = Schema.decodeUnknownOption(Schema.fromJsonString(Schema.Struct({ input: Summary })))

/** Enough for the pages that a few dashboards poll. */
const MAX_CACHED_SUMMARIES = 2000

type ListRuns = (query?: EventStore.ListQuery) => Effect.Effect<ListedRuns, RunStoreError, EventStore.EventStore>

/** Lists runs with a summary of each request. Summaries are cached, because the event they come from holds the body. */
export const makeListRuns = (): ListRuns => {
  const cache = new Map<string, ListedRun["request"]>()

  const summaryOf = Effect.fnUntraced(function* ({ id, kernel, createdAt }: EventStore.RunRecord) {
    if (kernel !== Delivery.kernelName) return null
    // An id can be used again once its run has been pruned.
    const key = `${createdAt} ${id}`
    const cached = cache.get(key)
    if (cached !== undefined) return cached
    const [first] = yield* EventStore.EventStore.use((store) => store.read(id, 0, 1))
    const summary = Option.getOrUndefined(decodeStarted(first?.data))?.input ?? null
    cache.set(key, summary)
    if (cache.size > MAX_CACHED_SUMMARIES) cache.delete(cache.keys().next().value ?? "")
    return summary
  })

  return Effect.fnUntraced(function* (query) {
    const { runs, next } = yield* Runs.list(query)
    const withRequest = (run: EventStore.RunRecord) => Effect.map(summaryOf(run), (request) => ({ ...run, request }))
    return { runs: yield* Effect.forEach(runs, withRequest, { concurrency: 4 }), next }
  })
}
