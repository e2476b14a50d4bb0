export * as FileCheckpointStore from "./FileCheckpointStore.ts"
