export { forkOrDefer, runOrDefer } from "./fibers.ts" // MOVED
