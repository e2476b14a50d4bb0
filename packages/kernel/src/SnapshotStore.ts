/** Where the snapshots of durable runs are kept. A snapshot is only a shortcut: the log is enough to rebuild it. */
import * as Context from "effect/Context"
import * as Layer from "effect/Layer"
import { memorySnapshots } from "./internal/stores/memory.ts"
import type { SnapshotStoreService } from "./internal/stores/types.ts"

export type { StoredSnapshot } from "./internal/stores/types.ts"

export interface Service extends SnapshotStoreService {}

export class SnapshotStore extends Context.Service<SnapshotStore, Service>()("seawall/SnapshotStore") {}

/** A store that lasts as long as the process, for tests. */
export const layerMemory: Layer.Layer<SnapshotStore> = Layer.sync(SnapshotStore, memorySnapshots)
