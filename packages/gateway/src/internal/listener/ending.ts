// MOVED
export type { ConnectionEnd } from "../http/closeReason.ts"
