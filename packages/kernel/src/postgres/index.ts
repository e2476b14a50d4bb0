export * as PostgresCheckpointStore from "./PostgresCheckpointStore.ts"
export * as PostgresStore from "./PostgresStore.ts"
