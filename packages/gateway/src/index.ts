export * as Gateway from "./Gateway.ts"
export { ListenFailed } from "./internal/listener/listen.ts"
export { ReloadFailed } from "./internal/reload/report.ts"
