/** The runs in a store, of any kernel and without its code. This is what operators' tools are built on. */
import type { DurationInput, Health, InvalidOptions } from "@seawall/core"
import { SettingsSchema } from "@seawall/core/settings"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Schema from "effect/Schema"
import { EventStore, type ListQuery, type RunPage } from "./EventStore.ts"
import { readConfirmed } from "./internal/run/log/confirm.ts"
import type { Timeline, TimelineOptions } from "./internal/run/log/timeline.ts"
import * as History from "./internal/run/log/timeline.ts"
import { load, type LoadError } from "./internal/run/log/replay.ts"
import { commitBusOf } from "./internal/run/log/commitBus.ts"
import { currentStores } from "./internal/run/service/make.ts"
import type { RequestError } from "./internal/run/service/requests.ts"
import * as Requests from "./internal/run/service/requests.ts"
import { masked } from "./internal/run/log/secrets.ts"
import type { Stores } from "./internal/run/log/snapshots.ts"
import { type Status, statusOf } from "./internal/run/log/status.ts"
import type { RunStoreError } from "./RunErrors.ts"
import type { SnapshotStore } from "./SnapshotStore.ts"

export type { Entry as LogEvent } from "./internal/run/log/events.ts"
export type { Timeline, TimelineOptions } from "./internal/run/log/timeline.ts"
export type { Blocker, Status } from "./internal/run/log/status.ts"

type OnStores<A, E> = Effect.Effect<A, E, EventStore | SnapshotStore>

const onStores = <A, E>(use: (stores: Stores) => Effect.Effect<A, E>): OnStores<A, E> =>
  Effect.flatMap(currentStores, use)

/** One page of runs, the latest first. */
export const list = (query?: ListQuery): Effect.Effect<RunPage, RunStoreError, EventStore> =>
  EventStore.use((store) => store.list(query))

/**
 * `degraded`, with the cause, while this process finds the store full, locked, read-only or unavailable. It asks the store
 * nothing, so it suits `addDerived` of `Health`.
 */
export const health: Effect.Effect<Health.State, never, EventStore> = EventStore.useSync(
  (store) => commitBusOf(store).health.state
)

/** Where a run stands, with its result in its stored form and any secret masked. */
export const status = (runId: string): OnStores<Status, LoadError> =>
  onStores((stores) =>
    Effect.map(readConfirmed(stores, load(stores, runId, { fromSnapshot: true })), (run) =>
      masked(statusOf(run.control))
    )
  )

/** A run's whole history, with any secret masked unless `reveal` is given. */
export const timeline = (runId: string, options?: TimelineOptions): OnStores<Timeline, LoadError> =>
  onStores((stores) => History.timeline(stores, runId, options))

/** Checks that no event of a run was changed or dropped, and gives how many it has. A kernel's `verify` checks more. */
export const verifyLog = (runId: string): OnStores<number, LoadError> =>
  onStores((stores) => Effect.map(load(stores, runId, {}), (run) => run.head.seq))

/** As a kernel's `cancel`. */
export const cancel = (runId: string, reason?: string): OnStores<void, RequestError> =>
  onStores((stores) => Effect.asVoid(Requests.cancel(stores, runId, reason)))

/** As a kernel's `retry`. */
export const retry = (runId: string): OnStores<void, RequestError> =>
  onStores((stores) => Effect.asVoid(Requests.retry(stores, runId)))

/** As a kernel's `fork`. */
export const fork = (runId: string, seq: number, newRunId: string): OnStores<void, RequestError> =>
  onStores((stores) => Requests.fork(stores, runId, seq, newRunId))

/** Which finished runs to remove. */
export interface PruneOptions {
  readonly olderThan: DurationInput
  /** Only this kernel's runs. By default, every kernel's. */
  readonly kernel?: string | undefined
}

const pruneOptions = SettingsSchema.struct<PruneOptions>({
  olderThan: SettingsSchema.duration,
  kernel: Schema.optional(Schema.String.annotate({ expected: "the name of a kernel" }))
})

/** Removes the runs that finished more than `olderThan` ago, and gives how many. Their ids can then be started afresh. */
export const prune = (options: PruneOptions): OnStores<number, InvalidOptions | RunStoreError> =>
  onStores(
    Effect.fnUntraced(function* (stores) {
      const { kernel, olderThan } = yield* SettingsSchema.validate(pruneOptions, options, "Runs.prune")
      const before = (yield* Clock.currentTimeMillis) - SettingsSchema.toMillis(olderThan)
      return yield* History.prune(stores, { kernel, before: Math.max(0, Math.floor(before)) })
    })
  )
