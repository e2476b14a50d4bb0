// MOVED
export type { Fetch } from "./proxyRequest.ts"
export type { Failure } from "./upstreamFailed.ts"
