/** What editors show for core's keys, besides their doc comments. Both tables are grouped by parent key. */

const budget = "The retry budget: false for no limit, or its settings."

/** For the keys that have no doc comment, or whose comment does not fit a gateway. */
export const descriptions: Readonly<Record<string, Readonly<Record<string, string>>>> = {
  pools: {
    deadline: "The time limit for the response's headers, including all queueing and attempts.",
    retry: "Retries a request, on another target if there is one, if it is safe to repeat.",
    hedge: "Starts another attempt while a slow one is in flight, if the request is safe to repeat.",
    circuitBreaker: "Rejects requests immediately while the upstreams are failing.",
    rateLimiter: "Limits the rate of attempts.",
    bulkhead: "Limits how many attempts run at once, until their bodies end.",
    timeout: "The time limit for one attempt, until the response's headers.",
    chaos: "Fails or delays attempts on purpose.",
    budget: `${budget} Retries and hedges share it.`
  },
  targets: {
    url: "The upstream's URL. Its path is put before each request's.",
    weight: "The target's relative share of requests. With 0 it gets no new ones."
  },
  retry: { maxAttempts: "The most attempts, including the first.", budget: `${budget} Default: the pool's.` },
  hedge: { budget: `${budget} Default: the pool's.` },
  rateLimiter: { maxPause: "The longest pause that an upstream's Retry-After can cause." },
  key: { header: "A request without this header is limited by its address." },
  timeout: {
    duration: "The time limit for one attempt.",
    maxDuration: "The cap on a call's own timeout. It has no effect in a gateway.",
    runOn: "Lets an attempt continue after its timeout. It has no effect in a gateway."
  },
  durable: { initialDelay: "The delay after a request is first sent, before jitter." },
  redis: { url: "redis://[user:password@]host[:port][/database], or rediss:// for TLS." }
}

const backoff = { backoff: "exponential", initialDelay: "100ms", multiplier: 2, jitter: "full", jitterFactor: 0.2 }

/** The defaults that do not depend on another key. A default in the gateway's own schema takes precedence. */
export const defaults: Readonly<Record<string, Readonly<Record<string, unknown>>>> = {
  pools: { deadline: "30s", budget: true },
  targets: { weight: 1 },
  durable: backoff,
  retry: { ...backoff, maxAttempts: 3, maxRetryAfter: "1m" },
  budget: { ratio: 0.1, minPerSecond: 10, window: "10s" },
  hedge: { minDelay: "1ms", maxAttempts: 2 },
  circuitBreaker: {
    windowSize: 100,
    minimumCalls: 10,
    recoveryTimeout: "30s",
    recoveryMultiplier: 1,
    maxProbes: 1,
    successThreshold: 1
  },
  rateLimiter: { maxWait: "0s", maxQueue: 1000, maxPause: "0s", maxKeys: 100_000 },
  adaptive: {
    algorithm: "vegas",
    initialLimit: 20,
    minLimit: 1,
    maxLimit: 1000,
    decreaseFactor: 0.9,
    increase: 1,
    alpha: 3,
    baselineWindow: "30s",
    maxWait: "1s"
  },
  timeout: { runOn: false, maxRunOn: 1000 },
  chaos: { enabled: false, errorRate: 0, latencyRate: 0, minLatency: "0s" },
  ejection: {
    failureThreshold: 5,
    minLatency: "10ms",
    interval: "10s",
    minimumCalls: 5,
    duration: "30s",
    multiplier: 2,
    maxShare: 0.5
  },
  healthCheck: { interval: "10s", timeout: "2s", failureThreshold: 3, successThreshold: 1, initialDelay: "0s" }
}
