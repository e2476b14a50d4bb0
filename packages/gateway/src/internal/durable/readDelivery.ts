/** A delivery as its log has it, secrets included. Only its sender and its upstream are given any of that. */
import { EventStore, ReplayFailed, type RunNotFound, Runs, RunStoreError } from "@seawall/kernel"
import * as Effect from "effect/Effect"
import * as Schema from "effect/Schema"
import type { Stores } from "../store/open.ts"
import { Accepted, Answer, Delivery, GaveUp } from "./deliveryKernel.ts"

export interface Stored {
  readonly id: string
  readonly request: Accepted
  readonly status: "pending" | "completed" | "failed" | "cancelled"
  readonly updatedAt: number
  /** The number of the attempt that is in progress, if one is. */
  readonly attempt: number | undefined
  /** How the delivery ended, unless it has been retried since. */
  readonly outcome: GaveUp | { readonly _tag: "Delivered"; readonly answer: Answer } | undefined
}

const decodeRequest = Schema.decodeUnknownSync(Accepted)
const decodeAnswer = Schema.decodeUnknownSync(Answer)
const decodeGaveUp = Schema.decodeUnknownSync(GaveUp)

const statuses = {
  Running: "pending",
  Blocked: "pending",
  Completed: "completed",
  Failed: "failed",
  Cancelled: "cancelled"
} as const

const outcomeIn = (events: ReadonlyArray<Runs.LogEvent>): Stored["outcome"] => {
  const last = events.findLast(({ type }) => ["ActionSucceeded", "ActionFailed", "RetryRequested"].includes(type))
  if (last?.type === "ActionSucceeded") return { _tag: "Delivered", answer: decodeAnswer(last.value) }
  return last?.type === "ActionFailed" && last.failure._tag === "Permanent"
    ? decodeGaveUp(last.failure.error)
    : undefined
}

const fromTimeline = ({ runId, kernel, status, updatedAt, events }: Runs.Timeline): Stored | undefined => {
  const [first] = events
  if (kernel !== Delivery.kernelName || first?.type !== "Started") return undefined
  const last = status._tag === "Running" ? events.findLast(({ type }) => type !== "Migrated") : undefined
  return {
    id: runId,
    request: decodeRequest(first.input),
    status: statuses[status._tag],
    updatedAt,
    attempt: last?.type === "AttemptStarted" ? last.attempt : last?.type === "ActionRequested" ? 1 : undefined,
    outcome: outcomeIn(events)
  }
}

const unreadable = ({ runId, version }: Runs.Timeline): ReplayFailed => {
  const message = `Run ${JSON.stringify(runId)} is of version ${version}, and is not a delivery that this release can read.`
  return new ReplayFailed({ runId, seq: 1, reason: "unreadable", message })
}

type Read = Effect.Effect<Stored | undefined, ReplayFailed | RunStoreError, Stores>

type Timeline = Effect.Effect<Runs.Timeline, RunNotFound | ReplayFailed | RunStoreError, Stores>

const timelineOf = (runId: string): Timeline => Runs.timeline(runId, { reveal: true })

const toStored = (read: Timeline): Read =>
  read.pipe(
    Effect.flatMap((timeline) => Effect.try({ try: () => fromTimeline(timeline), catch: () => unreadable(timeline) })),
    Effect.catchTag("RunNotFound", () => Effect.undefined)
  )

/** Reads a delivery, if the store has it. */
export const readStored = (runId: string): Read => toStored(timelineOf(runId))

/** The error for a delivery that the store had a moment ago. */
export const lost = (runId: string): RunStoreError =>
  new RunStoreError({
    reason: "unavailable",
    message: `Run ${JSON.stringify(runId)} was pruned, or set back by a failover, while it was being read.`
  })

const isConfirmed = Effect.fnUntraced(function* ({ runId, events }: Runs.Timeline) {
  const [store, last] = [yield* EventStore.EventStore, events.at(-1)]
  if (store.confirm === undefined || last === undefined) return true
  return yield* store.confirm({ id: runId, seq: last.seq, hash: last.hash })
})

/** As `readStored`, for what a sender is told. It returns only what a failover of the store cannot undo. */
export const readConfirmed = (runId: string): Read => {
  const confirmedOr = (otherwise: Timeline): Timeline =>
    Effect.flatMap(timelineOf(runId), (timeline) =>
      Effect.flatMap(isConfirmed(timeline), (kept) => (kept ? Effect.succeed(timeline) : otherwise))
    )
  // A failover may have undone the first reading.
  return toStored(confirmedOr(confirmedOr(Effect.suspend(() => lost(runId)))))
}
