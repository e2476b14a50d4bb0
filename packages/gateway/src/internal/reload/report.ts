export { ReloadFailed } from "../../Errors.ts" // MOVED
export type { ReloadReport, Warning } from "../../GatewayConfig.ts" // MOVED
export type { GatewayEvent } from "./reloader.ts" // MOVED
