export type { RouteRateLimiterConfig as RouteLimitConfig } from "../../GatewayConfig.ts" // MOVED
export { DEFAULT_IPV6_PREFIX } from "./route.ts" // MOVED
