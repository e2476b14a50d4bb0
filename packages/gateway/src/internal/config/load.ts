export { loadConfig } from "./gateway.ts" // MOVED
