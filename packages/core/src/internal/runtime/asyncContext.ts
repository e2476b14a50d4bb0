export { captureAsyncContext, type RunInContext, runIsolated } from "./fibers.ts" // MOVED
