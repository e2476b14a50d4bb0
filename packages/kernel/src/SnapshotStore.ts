/** Where the snapshots of durable runs are kept. A snapshot is only a shortcut: the log is enough to rebuild it. */
import * as Context from "effect/Context"
import * as Layer from "effect/Layer"
import { memorySnapshots } from "./internal/eventStore/memory.ts"
import type { SnapshotStoreService } from "./internal/eventStore/types.ts"

export type { StoredSnapshot } from "./internal/eventStore/types.ts"

/** What a store of snapshots implements. */
export interface Service extends SnapshotStoreService {}

/** The store of the snapshots that shorten the loading of a run. */
export const SnapshotStore: Context.Service<SnapshotStore, Service> = Context.Service("seawall/SnapshotStore")

/** That service, among what an effect or a layer needs. */
export type SnapshotStore = "seawall/SnapshotStore"

/** A store that lasts as long as the process, for tests. */
export const layerMemory: Layer.Layer<SnapshotStore> = Layer.sync(SnapshotStore, memorySnapshots)
