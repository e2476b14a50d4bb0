/** Reading runs, with none of a kernel's code. */
import * as Effect from "effect/Effect"
import type { RunStoreError } from "../../../RunErrors.ts"
import type { Entry } from "./events.ts"
import { load, type LoadError } from "./replay.ts"
import { masked } from "./secrets.ts"
import type { Stores } from "./snapshots.ts"
import { type Status, statusOf } from "./status.ts"

/** A run's whole history as plain JSON. Times are milliseconds since the Unix epoch, and values are as they are stored. */
export interface Timeline {
  readonly runId: string
  readonly kernel: string
  readonly version: number
  readonly createdAt: number
  readonly updatedAt: number
  readonly status: Status
  /** The actions that it was allowed, and the cost that they reported. */
  readonly calls: number
  readonly cost: number
  readonly events: ReadonlyArray<Entry & { readonly seq: number; readonly time: number; readonly hash: string }>
}

/** What a timeline shows. */
export interface TimelineOptions {
  /** Whether to give secrets as they are stored, and not as `"<redacted>"`. The default is false. */
  readonly reveal?: boolean | undefined
}

export const timeline = Effect.fnUntraced(function* (
  stores: Stores,
  runId: string,
  options?: TimelineOptions
): Effect.fn.Return<Timeline, LoadError> {
  const events: Array<Timeline["events"][number]> = []
  const { kernel, control, head } = yield* load(stores, runId, {
    onEvent: ({ seq, time, hash }, entry) => events.push({ seq, time, ...entry, hash })
  })
  const { version, createdAt, calls, cost } = control
  const status = statusOf(control)
  const whole = { runId, kernel, version, createdAt, updatedAt: head.time, status, calls, cost, events }
  return options?.reveal === true ? whole : masked(whole)
})

const PRUNE_BATCH = 200

/** Removes the finished runs that were last written before a time, with their snapshots, and gives how many. */
export const prune = Effect.fnUntraced(function* (
  stores: Stores,
  query: { readonly kernel?: string | undefined; readonly before: number }
): Effect.fn.Return<number, RunStoreError> {
  let total = 0
  while (true) {
    const ids = yield* Effect.uninterruptible(
      Effect.tap(stores.events.prune(query, PRUNE_BATCH), stores.snapshots.delete)
    )
    total += ids.length
    if (ids.length < PRUNE_BATCH) return total
    yield* Effect.yieldNow
  }
})
