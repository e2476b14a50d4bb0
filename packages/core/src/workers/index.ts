export * as Executor from "./Executor.ts"
export { WorkerFailed } from "./WorkerErrors.ts"
