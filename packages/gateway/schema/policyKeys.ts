/** The descriptions that editors show for core's keys. Core's schemas have none, to keep applications' bundles small. */

type Descriptions = Readonly<Record<string, readonly [description: string, byDefault?: unknown]>>

const budget = "The retry budget: false for no limit, or its settings."

const backoff: Descriptions = {
  backoff: ["How the delay grows from one attempt to the next.", "exponential"],
  initialDelay: ["The delay after the first attempt, before jitter.", "100ms"],
  maxDelay: ["The cap on any delay. Default: 30s, or initialDelay if that is longer."],
  multiplier: ["The factor by which an exponential delay grows.", 2],
  jitter: ["How delays are spread, so that callers do not all retry at once.", "full"],
  jitterFactor: ["How far proportional jitter may move a delay, as a fraction of it.", 0.2]
}

/** Grouped by parent key. A description in the gateway's own schema takes precedence. */
export const policyKeys: Readonly<Record<string, Descriptions>> = {
  pools: {
    deadline: ["The time limit for the response's headers, including all queueing and attempts.", "30s"],
    retry: ["Retries a request, on another target if there is one, if it is safe to repeat."],
    hedge: ["Starts another attempt while a slow one is in flight, if the request is safe to repeat."],
    circuitBreaker: ["Rejects requests immediately while the upstreams are failing."],
    rateLimiter: ["Limits the rate of attempts."],
    bulkhead: ["Limits how many attempts run at once."],
    adaptive: ["A concurrency limit that adapts to latency and failures. It cannot be combined with bulkhead."],
    timeout: ["The time limit for one attempt, until the response's headers."],
    chaos: ["Fails or delays attempts on purpose."],
    budget: [`${budget} Retries and hedges share it.`, true]
  },
  durable: backoff,
  retry: {
    ...backoff,
    maxAttempts: ["The most attempts, including the first.", 3],
    maxRetryAfter: ["The longest Retry-After to wait for. A longer one ends the retries.", "1m"],
    budget: [`${budget} Default: the pool's.`]
  },
  budget: {
    ratio: ["Extra attempts earned by each success in the window.", 0.1],
    minPerSecond: ["Extra attempts allowed for each second of the window, even with no successes.", 10],
    window: ["How long successes and extra attempts count for.", "10s"]
  },
  hedge: {
    delay: ["The time between attempts. With quantile, it is used until latency is known."],
    quantile: ["Makes the delay follow this quantile of recent latency, such as 0.95."],
    minDelay: ["The lower bound on a delay from quantile.", "1ms"],
    maxDelay: ["The upper bound on a delay from quantile."],
    maxAttempts: ["The most attempts, including the first.", 2],
    budget: [`${budget} Default: the pool's.`]
  },
  circuitBreaker: {
    failureThreshold: ["Opens after this many failures in a row. Default: 5, unless a rate is set."],
    failureRate: ["Opens when this fraction of the calls in the window has failed."],
    slowCallRate: ["Opens when this fraction of the calls in the window was slow."],
    slowCallDuration: ["A call that takes longer than this is slow."],
    windowSize: ["Computes rates over this many recent calls.", 100],
    windowDuration: ["Computes rates over this much recent time, in place of windowSize."],
    minimumCalls: ["Rates count once the window holds this many calls.", 10],
    recoveryTimeout: ["How long the breaker stays open before it admits probes.", "30s"],
    recoveryMultiplier: ["Multiplies the open time after each failed recovery.", 1],
    maxRecoveryTimeout: ["The cap on the open time. Default: ten times recoveryTimeout."],
    maxProbes: ["How many probes may run at once while half open.", 1],
    probeTimeout: ["How long a probe may hold its permit. Default: recoveryTimeout, and at least 1s."],
    successThreshold: ["Closes after this many successful probes.", 1]
  },
  rateLimiter: {
    strategy: ["Default: slidingWindow if window is set, and otherwise tokenBucket."],
    capacity: ["The size of the bucket, or the permits in each window."],
    refillRate: ["For a token bucket: the permits added each second."],
    window: ["For a fixed or sliding window: its length."],
    maxWait: ["How long a request may wait for a permit.", "0s"],
    maxQueue: ["How many requests may wait.", 1000],
    maxPause: ["The longest pause that an upstream's Retry-After can cause.", "0s"],
    maxKeys: ["How many keys are remembered.", 100_000]
  },
  bulkhead: {
    maxConcurrent: ["How many attempts may run at once, until their bodies end."],
    maxQueue: ["How many attempts may wait. Default: 0, or ten times maxConcurrent if maxWait is set."],
    maxWait: ["How long an attempt may wait for a permit. Default: until its deadline."]
  },
  adaptive: {
    algorithm: ["vegas backs off when latency rises. aimd needs failures or latencyThreshold.", "vegas"],
    initialLimit: ["The starting limit.", 20],
    minLimit: ["The lower bound on the limit.", 1],
    maxLimit: ["The upper bound on the limit.", 1000],
    decreaseFactor: ["Multiplies the limit after a failure, once for each round trip.", 0.9],
    latencyThreshold: ["An attempt slower than this lowers the limit as a failure does."],
    increase: ["For aimd: how much the limit grows for each limit's worth of successes.", 1],
    alpha: ["For vegas: the limit grows while fewer calls than this seem to queue upstream.", 3],
    beta: ["For vegas: the limit shrinks while more calls than this seem to queue. Default: twice alpha."],
    baselineWindow: ["For vegas: how long the baseline latency is trusted.", "30s"],
    maxQueue: ["How many requests may wait. Default: half of the current limit."],
    maxWait: ["How long a request may wait.", "1s"]
  },
  timeout: {
    duration: ["The time limit for one attempt."],
    maxDuration: ["The cap on a call's own timeout. It has no effect in a gateway."],
    runOn: ["Lets an attempt continue after its timeout. It has no effect in a gateway.", false],
    maxRunOn: ["How many attempts may be continuing after their timeout.", 1000]
  },
  chaos: {
    enabled: ["Nothing is injected unless this is true.", false],
    seed: ["Makes the faults repeat from run to run."],
    errorRate: ["The fraction of attempts that fail in place of running.", 0],
    latencyRate: ["The fraction of attempts that are delayed.", 0],
    minLatency: ["The shortest delay.", "0s"],
    maxLatency: ["The longest delay."]
  },
  key: { header: ["A request without this header is limited by its address."] },
  redis: { url: ["redis://[user:password@]host[:port][/database], or rediss:// for TLS."] },
  targets: {
    url: ["The upstream's URL. Its path is put before each request's."],
    weight: ["The target's relative share of requests. With 0 it gets no new ones.", 1]
  },
  balancer: {
    strategy: ["Default: roundRobin while all weights are equal, and otherwise weighted."],
    ejection: ["Stops using a failing or slow target for a time."]
  },
  ejection: {
    failureThreshold: ["Ejects after this many failures in a row.", 5],
    latencyFactor: ["Ejects a target that is more than this many times slower than its peers."],
    minLatency: ["A target that is no slower than this is never ejected for latency.", "10ms"],
    interval: ["How often latencies are compared.", "10s"],
    minimumCalls: ["How many calls a target needs to take part in a comparison.", 5],
    duration: ["How long a first ejection lasts.", "30s"],
    multiplier: ["Multiplies duration after each ejection.", 2],
    maxDuration: ["The longest ejection. Default: ten times duration."],
    maxShare: ["The largest fraction of the targets that can be ejected at once.", 0.5]
  },
  healthCheck: {
    interval: ["The time from the end of one check to the start of the next.", "10s"],
    timeout: ["A check that takes longer has failed.", "2s"],
    failureThreshold: ["Unhealthy after this many failures in a row.", 3],
    successThreshold: ["Healthy again after this many passes in a row.", 1],
    initialDelay: ["The time before the first check.", "0s"]
  }
}
