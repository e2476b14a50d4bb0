// MOVED
export type { ListenerStats } from "./server.ts"
