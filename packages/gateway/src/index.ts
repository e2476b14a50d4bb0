export { ReloadFailed } from "./Errors.ts"
export * as Gateway from "./Gateway.ts"
export { ListenFailed } from "./internal/listener/listen.ts"
