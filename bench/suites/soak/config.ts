import type { Gateway } from "@seawall/gateway"
import { HEALTH } from "./upstreams.ts"

/** The pools that are there throughout. Each has a route of its own name. */
export const pools = ["payments", "search", "catalog"] as const

/** The gateway's file. Each `edition` resizes the limits, swaps a target, and replaces a pool and its route. */
export const configFor = (urls: ReadonlyArray<string>, edition: number): Gateway.Config => {
  const odd = edition % 2
  const common = {
    targets: urls.filter((_, index) => index !== odd),
    deadline: "1s",
    timeout: "300ms",
    idleTimeout: "500ms",
    retry: { maxAttempts: 3, initialDelay: "5ms", maxDelay: "50ms" },
    circuitBreaker: { failureThreshold: 10, recoveryTimeout: "500ms" },
    chaos: { enabled: true, errorRate: 0.02, latencyRate: 0.02, maxLatency: "100ms" }
  } as const
  const bulkhead = { maxConcurrent: 8 + 4 * odd, maxQueue: 8, maxWait: "50ms" } as const
  const guest = `guest-${edition}`
  return {
    listen: "127.0.0.1:0",
    admin: "127.0.0.1:0",
    pools: {
      payments: {
        ...common,
        bulkhead,
        rateLimiter: { capacity: 50, refillRate: 2000, maxWait: "20ms" },
        balancer: { ejection: { failureThreshold: 5, duration: "500ms", maxDuration: "1s" } },
        healthCheck: { path: HEALTH, interval: "1s" }
      },
      search: {
        ...common,
        hedge: { delay: "30ms" },
        adaptive: { maxLimit: 24 + 8 * odd, maxQueue: 8, maxWait: "50ms" },
        coalesce: true,
        fallback: { pool: "payments" }
      },
      catalog: { ...common, bulkhead, cache: { maxSize: 500 } },
      [guest]: { ...common, bulkhead, cache: { maxSize: 20 } }
    },
    routes: [
      {
        path: "/payments",
        pool: "payments",
        priority: "high",
        rateLimiter: { key: { header: "x-tenant" }, capacity: 2, refillRate: 1, maxKeys: 500 }
      },
      { path: "/search", pool: "search" },
      { path: "/catalog", pool: "catalog" },
      { path: "/guest", pool: guest },
      { path: `/${guest}`, pool: guest }
    ]
  }
}
