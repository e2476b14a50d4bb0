export { WorkerFailed } from "../internal/workers/errors.ts"
export * as Executor from "./Executor.ts"
