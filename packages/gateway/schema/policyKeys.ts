/** What editors show for the keys that come from core, whose schemas carry no prose, to keep applications' bundles small. */

type Notes = Readonly<Record<string, readonly [description: string, byDefault?: unknown]>>

const budget = "The allowance of extra attempts: false for no limit, or its settings."

const backoff: Notes = {
  backoff: ["How the delay grows from one attempt to the next.", "exponential"],
  initialDelay: ["The delay after the first attempt, before jitter.", "100ms"],
  maxDelay: ["The cap on any delay. The default is 30s, or initialDelay if that is longer."],
  multiplier: ["The growth of an exponential delay.", 2],
  jitter: ["How delays are spread, so that callers do not retry in step.", "full"],
  jitterFactor: ["The reach of proportional jitter.", 0.2]
}

/** By the key that holds them. A key that has a description of its own keeps it. */
export const policyKeys: Readonly<Record<string, Notes>> = {
  pools: {
    deadline: ["The time until the answer's headers, with all waits and attempts.", "30s"],
    retry: ["Tries a request again, on another target if there is one, if it is safe to repeat."],
    hedge: ["Starts another attempt beside a slow one, if the request is safe to repeat."],
    circuitBreaker: ["Refuses requests at once while the upstreams are failing."],
    rateLimiter: ["Limits the rate of attempts."],
    bulkhead: ["Limits how many attempts run at once."],
    adaptive: ["A bulkhead that sizes itself. A pool has this or bulkhead."],
    timeout: ["The time for one attempt, until the answer's headers."],
    chaos: ["Fails or delays attempts on purpose."],
    budget: [`${budget} Retries and hedges share it.`, true]
  },
  durable: backoff,
  retry: {
    ...backoff,
    maxAttempts: ["Attempts in all, counting the first.", 3],
    maxRetryAfter: ["The longest Retry-After to wait for. A longer one ends the retries.", "1m"],
    budget: [`${budget} By default it is the pool's.`]
  },
  budget: {
    ratio: ["Extra attempts earned by each success in the window.", 0.1],
    minPerSecond: ["Extra attempts allowed for each second of the window, whatever succeeds.", 10],
    window: ["How long successes and extra attempts count for.", "10s"]
  },
  hedge: {
    delay: ["The time between attempts. With quantile, it serves until latency is known."],
    quantile: ["Makes the delay follow this quantile of recent latency, such as 0.95."],
    minDelay: ["The shortest delay that quantile may give.", "1ms"],
    maxDelay: ["The longest delay that quantile may give."],
    maxAttempts: ["Attempts in all, counting the first.", 2],
    budget: [`${budget} By default it is the pool's.`]
  },
  circuitBreaker: {
    failureThreshold: ["Opens after this many failures in a row. The default is 5, unless a rate is given."],
    failureRate: ["Opens when this share of the calls in the window has failed."],
    slowCallRate: ["Opens when this share of the calls in the window was slow."],
    slowCallDuration: ["A call that takes longer than this is slow."],
    windowSize: ["Takes rates over this many of the latest calls.", 100],
    windowDuration: ["Takes rates over this much of the latest time, in place of windowSize."],
    minimumCalls: ["Rates count once the window holds this many calls.", 10],
    recoveryTimeout: ["How long the breaker stays open before it lets probes through.", "30s"],
    recoveryMultiplier: ["Multiplies the open time after each failed recovery.", 1],
    maxRecoveryTimeout: ["The cap on the open time. The default is ten times recoveryTimeout."],
    maxProbes: ["How many probes may run at once while half open.", 1],
    probeTimeout: ["How long a probe may keep its slot. The default is recoveryTimeout, and at least 1s."],
    successThreshold: ["Closes after this many successful probes.", 1]
  },
  rateLimiter: {
    strategy: ["The default is slidingWindow if window is given, and otherwise tokenBucket."],
    capacity: ["The size of the bucket, or the permits in each window."],
    refillRate: ["For a token bucket: the permits added each second."],
    window: ["For a fixed or sliding window: its length."],
    maxWait: ["How long a request may wait for its turn.", "0s"],
    maxQueue: ["How many requests may wait.", 1000],
    maxPause: ["The longest pause that an upstream's Retry-After can cause.", "0s"],
    maxKeys: ["How many keys are remembered.", 100_000]
  },
  bulkhead: {
    maxConcurrent: ["How many attempts may run at once, until their bodies end."],
    maxQueue: ["How many may wait. The default is 0, or ten times maxConcurrent if maxWait is given."],
    maxWait: ["How long one may wait for a permit. By default, until its deadline."]
  },
  adaptive: {
    algorithm: ["vegas backs off when latency rises. aimd needs failures or latencyThreshold.", "vegas"],
    initialLimit: ["The limit to start from.", 20],
    minLimit: ["The lowest that the limit goes.", 1],
    maxLimit: ["The highest that the limit goes.", 1000],
    decreaseFactor: ["Multiplies the limit after a failure, once for each round trip.", 0.9],
    latencyThreshold: ["An attempt slower than this lowers the limit as a failure does."],
    increase: ["For aimd: how much the limit grows for each limit's worth of successes.", 1],
    alpha: ["For vegas: the limit grows while fewer calls than this seem to queue upstream.", 3],
    beta: ["For vegas: the limit shrinks while more than this seem to. The default is twice alpha."],
    baselineWindow: ["For vegas: how long the baseline latency is trusted.", "30s"],
    maxQueue: ["How many requests may wait. The default is half of the current limit."],
    maxWait: ["How long a request may wait.", "1s"]
  },
  timeout: {
    duration: ["The time for one attempt."],
    maxDuration: ["The cap on a call's own timeout. It has no effect in a gateway."],
    runOn: ["Lets an attempt that has timed out run on.", false],
    maxRunOn: ["How many attempts may be running on at once.", 1000]
  },
  chaos: {
    enabled: ["Nothing is injected unless this is true.", false],
    seed: ["Makes the faults repeat from run to run."],
    errorRate: ["The share of attempts that fail in place of running.", 0],
    latencyRate: ["The share of attempts that are delayed.", 0],
    minLatency: ["The shortest delay.", "0s"],
    maxLatency: ["The longest delay."]
  },
  targets: {
    url: ["The upstream's URL. Its path is put before each request's."],
    weight: ["Its share of the requests. 0 takes no new ones.", 1]
  },
  balancer: {
    strategy: ["The default is roundRobin while all weights are equal, and otherwise weighted."],
    ejection: ["Takes a target that fails or is slow out of use for a time."]
  },
  ejection: {
    failureThreshold: ["Ejects after this many failures in a row.", 5],
    latencyFactor: ["Ejects a target that is more than this many times slower than its peers."],
    minLatency: ["A target that is no slower than this is never ejected for latency.", "10ms"],
    interval: ["How often latencies are compared.", "10s"],
    minimumCalls: ["How many calls a target needs to take part in a comparison.", 5],
    duration: ["The time of a first ejection.", "30s"],
    multiplier: ["Multiplies that time after each ejection.", 2],
    maxDuration: ["The cap on that time. The default is ten times duration."],
    maxShare: ["The most that can be ejected at once, as a share of the targets.", 0.5]
  },
  healthCheck: {
    interval: ["The time from the end of one check to the start of the next.", "10s"],
    timeout: ["A check that takes longer has failed.", "2s"],
    failureThreshold: ["Unhealthy after this many failures in a row.", 3],
    successThreshold: ["Healthy again after this many passes in a row.", 1],
    initialDelay: ["The time before the first check.", "0s"]
  }
}
