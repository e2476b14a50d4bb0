// MOVED
export type {
  Append,
  DueRun,
  RunRecord,
  RunStatusName,
  Service as EventStoreService,
  StoredEvent
} from "../../EventStore.ts"
// MOVED
export type { Service as SnapshotStoreService, StoredSnapshot } from "../../SnapshotStore.ts"
