export { breaker } from "../stack/settings.ts" // MOVED
export { resolve } from "./stateMachine.ts" // MOVED
