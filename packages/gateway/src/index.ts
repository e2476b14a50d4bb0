export { ListenFailed, ReloadFailed } from "./Errors.ts"
export * as Gateway from "./Gateway.ts"
