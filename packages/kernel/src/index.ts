export * as Checkpoint from "./Checkpoint.ts"
export * from "./CheckpointErrors.ts"
export * as CheckpointStore from "./CheckpointStore.ts"
export * as CheckpointManager from "./CheckpointManager.ts"
