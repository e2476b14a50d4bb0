// MOVED
export { isTraceHeader } from "../http/traceHeaders.ts"
