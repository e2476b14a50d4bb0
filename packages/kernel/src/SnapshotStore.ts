/**
 * The service that stores snapshots of durable runs, so that loading a run need not replay its whole log. A snapshot is
 * only a shortcut: a missing one is rebuilt from the log.
 *
 * **Example**
 *
 * ```ts
 * import { SnapshotStore } from "@seawall/kernel"
 * import { Effect } from "effect"
 *
 * // The next load of this run replays its log from the start.
 * const dropSnapshots = Effect.gen(function* () {
 *   const store = yield* SnapshotStore.SnapshotStore
 *   yield* store.delete(["order-1"])
 * })
 * ```
 */
import * as Context from "effect/Context"
import type * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Option from "effect/Option"
import { makeMemorySnapshotStore } from "./internal/eventStore/memory.ts"
import type { RunStoreError } from "./RunErrors.ts"

/** A run's state after one of its events. */
export interface StoredSnapshot {
  /** The sequence number of the last event that the snapshot includes. */
  readonly seq: number
  /** A checkpoint file. */
  readonly bytes: Uint8Array
}

/** What a snapshot store implements. */
export interface Service {
  /** Stores a snapshot, replacing any with the same `seq`, and deletes all but the run's latest two. */
  readonly save: (runId: string, snapshot: StoredSnapshot) => Effect.Effect<void, RunStoreError>
  /** Returns the run's latest snapshot whose `seq` is at most `atMost`, which may be `Infinity`. */
  readonly latest: (runId: string, atMost: number) => Effect.Effect<Option.Option<StoredSnapshot>, RunStoreError>
  readonly delete: (runIds: ReadonlyArray<string>) => Effect.Effect<void, RunStoreError>
}

/** The store that kernels save snapshots to. */
export const SnapshotStore: Context.Service<SnapshotStore, Service> = Context.Service("seawall/SnapshotStore")

/** The identifier of that service, as it appears in the requirements of an effect or a layer. */
export type SnapshotStore = "seawall/SnapshotStore"

/** A store in memory, for tests. */
export const layerMemory: Layer.Layer<SnapshotStore> = Layer.sync(SnapshotStore, makeMemorySnapshotStore)
