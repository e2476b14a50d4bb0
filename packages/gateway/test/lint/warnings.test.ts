import { ConfigFile } from "@seawall/core/config"
import { Effect } from "effect"
import { describe, expect, it } from "vitest"
import { warningsFor } from "../../src/internal/lint/warnings.ts"
import { gatewayConfig } from "../../src/internal/config/gateway.ts"

const warnings = (text) =>
  warningsFor(Effect.runSync(ConfigFile.parse(gatewayConfig, text, { source: "test" }))).map(
    ({ path, message }) => `${path} ${message}`
  )

const A = "http://127.0.0.1:9001"
const B = "http://127.0.0.1:9002"

const file = ({ top = "", pool = "", others = "", route = "", listen = "127.0.0.1:8080" }) => `
listen: ${listen}
${top}
pools:
  main: { ${pool.includes("targets") ? "" : `targets: [${A}, ${B}],`} ${pool} }
  ${others}
routes: [{ path: /, pool: main, ${route} }]
`

describe("a pool", () => {
  // Each row is a doubtful setting, its warning, and the nearest settings that are sound.
  it.each([
    ["deadline: 1s, timeout: 2s", "timeout is 2s, longer than the deadline of 1s", "deadline: 1s, timeout: 1000ms"],
    ["timeout: { duration: 1m }", "timeout is 1m, longer than the default deadline of 30s", "timeout: 30s"],
    ["deadline: 1s, timeout: 1s, retry: {}", "timeout is as long as", "deadline: 1s, timeout: 900ms, retry: {}"],
    ["timeout: { duration: 1s, maxDuration: 2s }", "timeout.maxDuration has no effect", "timeout: { duration: 1s }"],
    [
      "timeout: { duration: 1s, runOn: true }",
      "timeout.runOn has no effect",
      "timeout: { duration: 1s, runOn: false }"
    ],
    [
      "timeout: 100ms, hedge: { delay: 100ms }",
      "hedge.delay is 100ms, no shorter than the timeout of 100ms",
      "timeout: 100ms, hedge: { delay: 99ms }"
    ],
    [
      "deadline: 1s, hedge: { quantile: 0.9, minDelay: 2s }",
      "hedge.minDelay is 2s, no shorter than the deadline of 1s",
      "deadline: 1s, hedge: { quantile: 0.9, maxDelay: 2s }"
    ],
    [
      "hedge: { delay: 1s }, bulkhead: { maxConcurrent: 1 }",
      "hedge needs a second permit",
      "hedge: { delay: 1s }, bulkhead: { maxConcurrent: 2 }"
    ],
    ["hedge: { delay: 1s, maxAttempts: 1 }", "hedge.maxAttempts counts the first", "hedge: { delay: 1s }"],
    ["retry: { maxAttempts: 1 }", "retry.maxAttempts counts the first", "retry: { maxAttempts: 2 }"],
    [
      "deadline: 1s, retry: { initialDelay: 1s }",
      "retry.initialDelay is 1s, no shorter than the deadline",
      "deadline: 1s, retry: { maxDelay: 1m }"
    ],
    [
      "deadline: 1s, retry: { maxAttempts: 5, jitter: none }",
      "retry has delays that leave room for about 4 of its 5 attempts",
      "deadline: 1s, retry: { maxAttempts: 4, jitter: none }"
    ],
    [
      "retry: {}, budget: { ratio: 0, minPerSecond: 0 }",
      "budget allows no second attempt",
      "retry: {}, budget: { ratio: 0 }"
    ],
    [
      "retry: { budget: { ratio: 0, minPerSecond: 0 } }",
      "retry.budget allows no second attempt",
      "retry: { budget: false }"
    ],
    ["budget: false", "budget has no effect", "budget: false, hedge: { delay: 1s }"],
    [
      "deadline: 1s, bulkhead: { maxConcurrent: 1, maxWait: 2s }",
      "bulkhead.maxWait is 2s, longer than the deadline",
      "deadline: 1s, timeout: 10ms, bulkhead: { maxConcurrent: 1, maxWait: 1s }"
    ],
    ["deadline: 50ms, adaptive: { maxWait: 1s }", "adaptive.maxWait is 1s, longer", "deadline: 50ms, adaptive: {}"],
    [
      "bulkhead: { maxConcurrent: 1, maxQueue: 0, maxWait: 1s }",
      "bulkhead.maxWait has no effect",
      "bulkhead: { maxConcurrent: 1, maxQueue: 5 }"
    ],
    [
      "rateLimiter: { capacity: 1, refillRate: 1, maxQueue: 5 }",
      "rateLimiter.maxQueue has no effect",
      "rateLimiter: { capacity: 1, refillRate: 1, maxQueue: 5, maxWait: 1s }"
    ],
    [
      "rateLimiter: { capacity: 2, refillRate: 1 }, circuitBreaker: { failureRate: 0.5, windowDuration: 5s }",
      "circuitBreaker needs 10 calls in 5s to judge a rate, and the rate limiter lets at most 7 through",
      "rateLimiter: { capacity: 2, refillRate: 1 }, circuitBreaker: { failureRate: 0.5, windowDuration: 8s }"
    ],
    [
      "rateLimiter: { capacity: 2, window: 1m }, circuitBreaker: { failureRate: 0.5, windowDuration: 5s }",
      "circuitBreaker needs 10 calls",
      "rateLimiter: { capacity: 2, window: 1m }, circuitBreaker: { failureRate: 0.5 }"
    ],
    [
      "timeout: 1s, circuitBreaker: { slowCallRate: 0.5, slowCallDuration: 2s }",
      "circuitBreaker.slowCallDuration is 2s, no shorter than the timeout of 1s",
      "circuitBreaker: { slowCallRate: 0.5, slowCallDuration: 2s }"
    ],
    ["circuitBreaker: { recoveryTimeout: 0s }", "circuitBreaker.recoveryTimeout is 0", "circuitBreaker: {}"],
    [
      "deadline: 1s, adaptive: { latencyThreshold: 2s }",
      "adaptive.latencyThreshold is 2s",
      "adaptive: { latencyThreshold: 2s }"
    ],
    ["chaos: { enabled: true, errorRate: 0.1 }", "chaos is enabled", "chaos: { enabled: false, errorRate: 0.1 }"],
    [
      `targets: [{ url: ${A}, weight: 0 }]`,
      "targets all have a weight of 0",
      `targets: [{ url: ${A}, weight: 0 }, ${B}]`
    ],
    [
      `targets: [{ url: ${A}, weight: 3 }, ${B}], balancer: { strategy: roundRobin }`,
      "balancer.strategy is roundRobin, which ignores",
      `targets: [{ url: ${A}, weight: 0 }, ${B}], balancer: { strategy: roundRobin }`
    ],
    [
      `targets: [${A}], balancer: { ejection: {} }`,
      "balancer.ejection can eject nothing",
      "balancer: { ejection: { latencyFactor: 3 } }"
    ],
    [
      `targets: [${A}], balancer: { ejection: { maxShare: 1, latencyFactor: 3 } }`,
      "balancer.ejection.latencyFactor has no effect with one target",
      `targets: [${A}], balancer: { ejection: { maxShare: 1 } }, required: true`
    ],
    ["required: true", "required has no effect", "required: true, healthCheck: { path: / }"],
    ["cache: {}, coalesce: false", "coalesce is false", "cache: {}, coalesce: true"],
    [
      "cache: {}, coalesce: { maxBodyBytes: 5 }",
      "coalesce.maxBodyBytes has no effect",
      "coalesce: { maxBodyBytes: 5 }"
    ],
    ["cache: { maxBytes: 5, maxBodyBytes: 6 }", "cache.maxBodyBytes is more than", "cache: { maxBytes: 5 }"],
    [
      "fallback: { status: 200, codes: [CircuitOpen] }",
      "fallback.codes lists no failure",
      "fallback: { status: 200, codes: [CircuitOpen, UpstreamFailed] }"
    ]
  ])("with %s is warned of", (doubtful, warning, sound) => {
    const top = "drainTimeout: 1h"
    expect(warnings(file({ top, pool: doubtful }))).toEqual([expect.stringContaining(`pools.main.${warning}`)])
    expect(warnings(file({ top, pool: sound }))).toEqual([])
  })
})

describe("a file", () => {
  const spare = `spare: { targets: [${B}] }`
  const redis = "redis://127.0.0.1:6379"
  const store = "store: runs.db"

  it.each([
    [{ others: spare }, "pools.spare gets no requests", { others: spare, pool: "fallback: { pool: spare }" }],
    [
      { others: `spare: { targets: [${B}], fallback: { status: 200 } }`, pool: "fallback: { pool: spare }" },
      "pools.spare.fallback has no effect",
      { pool: "fallback: { status: 200 }" }
    ],
    [
      { pool: "deadline: 1m" },
      "drainTimeout is 10s by default, and a request to pools.main may take 1m",
      { pool: "deadline: 1m", top: "drainTimeout: 25s" }
    ],
    [{ pool: "timeout: 20s" }, "may take 20s", { pool: "timeout: 20s", top: store, route: "durable: true" }],
    [
      { pool: "targets: [http://localhost:8080]" },
      "pools.main.targets[0] is the gateway's own address",
      { pool: "targets: [http://127.0.0.2:8080]" }
    ],
    [
      { top: "trustedProxies: [0.0.0.0/0]" },
      "trustedProxies[0] covers every address",
      { top: "trustedProxies: [10.0.0.0/8]" }
    ],
    [{ top: `redis: ${redis}` }, "redis has no effect", { top: `redis: ${redis}`, pool: "circuitBreaker: {}" }],
    [
      { top: `redis: { url: ${redis}, circuitBreakers: [mian] }`, pool: "circuitBreaker: {}" },
      "redis.circuitBreakers[0] names nothing that has such a policy. Choose from main",
      { top: `redis: { url: ${redis}, rateLimiters: ["route:/"] }`, route: "rateLimiter: { capacity: 1, window: 1s }" }
    ],
    [
      { route: "rateLimiter: { capacity: 1, window: 1s, maxQueue: 5 }" },
      "routes[0].rateLimiter.maxQueue has no effect",
      { route: "rateLimiter: { capacity: 1, window: 1s, key: address }" }
    ],
    [
      { top: store, route: "durable: { maxAge: 1s }" },
      "routes[0].durable.maxAge is 1s, no longer than the first delay of 1s",
      { top: store, route: "durable: { maxAge: 1s, initialDelay: 10ms }" }
    ],
    [
      { top: store, route: "durable: true", pool: "fallback: { status: 200 }" },
      "pools.main.fallback has no effect, because a durable route",
      { top: store, route: "durable: true" }
    ]
  ])("with %j is warned of", (doubtful, warning, sound) => {
    expect(warnings(file(doubtful))).toEqual([expect.stringContaining(warning)])
    expect(warnings(file(sound))).toEqual([])
  })

  it("with one port for listen and admin is rejected, since it could not start", () => {
    expect(() => warnings(file({ listen: ":8080", top: "admin: 8080" }))).toThrow("admin has the same port as listen")
    expect(warnings(file({ listen: "0", top: "admin: 0" }))).toEqual([])
  })

  it.each([
    "admin: {token:hunter2}",
    "admin:\n  token=hunter2",
    "admin: { token hunter2 }",
    "tracing: http://127.0.0.1:1/?key=hunter2",
    "tracing: { url: http://127.0.0.1:1, headers: Authorization=Bearer hunter2 }",
    'tracing: { url: http://127.0.0.1:1, headers: { "x-api-key: hunter2" } }'
  ])("with the typo %j is rejected without the secret", (top) => {
    const error = Effect.runSync(Effect.flip(ConfigFile.parse(gatewayConfig, file({ top }), { source: "test" })))
    expect(error.message).toContain("***")
    expect(JSON.stringify([error.message, error.problems])).not.toContain("hunter2")
  })

  it.each([
    "admin: { token: abc,hunter2 }",
    "redis: { url: redis://:a,hunter2,b:hunter2@127.0.0.1:6379 }",
    "tracing: { url: http://127.0.0.1:1, headers: { x-key: a,hunter2 } }"
  ])("with the comma in %j is rejected without the rest of the secret", (top) => {
    const error = Effect.runSync(Effect.flip(ConfigFile.parse(gatewayConfig, file({ top }), { source: "test" })))
    expect(error.message).toContain("has a value that a comma cuts short; put quotes around it")
    expect(JSON.stringify([error.message, error.problems])).not.toContain("hunter2")
  })

  it("with every policy in a usual arrangement has no warning", () => {
    const text = `
listen: 127.0.0.1:8080
admin: 127.0.0.1:9901
store: ./seawall.db
redis: redis://127.0.0.1:6379
pools:
  payments:
    targets: [http://127.0.0.1:9001, http://127.0.0.1:9002]
    deadline: 2s
    timeout: 500ms
    retry: { maxAttempts: 3, initialDelay: 50ms, maxDelay: 1s }
    circuitBreaker: { failureThreshold: 5, successThreshold: 2, recoveryTimeout: 30s }
    bulkhead: { maxConcurrent: 10, maxQueue: 50, maxWait: 100ms }
  inventory:
    targets: [http://127.0.0.1:9003]
    hedge: { delay: 50ms, maxAttempts: 2 }
    rateLimiter: { strategy: tokenBucket, capacity: 100, refillRate: 10 }
routes:
  - { path: /payments, pool: payments, stripPrefix: true }
  - { path: /receipts, pool: payments, durable: true }
  - { path: /, pool: inventory }
`
    expect(warnings(text)).toEqual([])
  })
})
