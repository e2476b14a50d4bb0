// MOVED
import type { EventStore, SnapshotStore } from "@seawall/kernel"
import { StoreLocation } from "@seawall/kernel/location"

export type Stores = EventStore.EventStore | SnapshotStore.SnapshotStore

export const { isPostgresUrl, problem: locationProblem, describe: nameOf, layer: layerFromLocation } = StoreLocation
