export { detached } from "../deadline/context.ts" // MOVED
