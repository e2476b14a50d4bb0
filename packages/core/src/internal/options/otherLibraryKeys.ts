/**
 * Advice for the keys of resilience4j 2.4, and a few keys of other libraries. Each name in backticks, with or without a
 * value, is an option of the entry's policy.
 */

export interface OtherLibraryKeys {
  /** The policy's key in a stack. */
  readonly policy: string
  /** An option that only this policy has, which identifies its set of options. */
  readonly ownOption: string
  /** For each key, or several keys separated by spaces, the text that follows "is not an option;". */
  readonly advice: Readonly<Record<string, string>>
}

const NONE = "Seawall has no such setting"

const share = (option: string, library: string): string =>
  `use \`${option}\`, which is a share: 50 in ${library} is 0.5 here, or 50% in a file or a variable`

const hook = (name: string, returning = ""): string =>
  `use the hook \`${name}\`${returning && `, returning ${returning}`}, which only code can give`

export const otherLibraryKeys: ReadonlyArray<OtherLibraryKeys> = [
  {
    policy: "circuitBreaker",
    ownOption: "failureRate",
    advice: {
      failureRateThreshold: share("failureRate", "resilience4j"),
      slowCallRateThreshold: share("slowCallRate", "resilience4j"),
      errorThresholdPercentage: share("failureRate", "opossum"),
      slowCallDurationThreshold: "use `slowCallDuration`, with the same time",
      "slidingWindowSize slidingWindow":
        "use `windowSize` for a number of calls, or `windowDuration` for a TIME_BASED window, where 10 is 10s",
      slidingWindowType: "remove it, and give `windowSize` for COUNT_BASED or `windowDuration` for TIME_BASED",
      rollingCountTimeout: "use `windowDuration`, with the same time",
      "minimumNumberOfCalls volumeThreshold": "use `minimumCalls`, with the same number",
      "waitDurationInOpenState resetTimeout halfOpenAfter": "use `recoveryTimeout`, with the same time",
      permittedNumberOfCallsInHalfOpenState: "give that number as both `maxProbes` and `successThreshold`",
      "enableExponentialBackoff exponentialBackoffMultiplier waitIntervalFunctionInOpenState":
        "use `recoveryMultiplier` to make the open time grow; resilience4j's default is 1.5",
      exponentialMaxWaitDurationInOpenState: "use `maxRecoveryTimeout`, with the same time",
      "enableRandomizedWait randomizedWaitFactor": `${NONE}: a breaker's open time has no jitter`,
      "automaticTransitionFromOpenToHalfOpenEnabled enableAutomaticTransitionFromOpenToHalfOpen": `${NONE}: the first call after \`recoveryTimeout\` is a probe`,
      "maxWaitDurationInHalfOpenState transitionToStateAfterWaitDuration": `${NONE}: \`probeTimeout\` only gives a stuck probe's place to another call`,
      initialState: `${NONE}: a breaker starts closed`,
      "recordExceptions recordException recordFailurePredicate": hook("classifyError", "failure"),
      "ignoreExceptions ignoreException ignoreExceptionPredicate": hook("classifyError", "neutral"),
      "recordResult recordResultPredicate": hook("classifyResult", "failure")
    }
  },
  {
    policy: "retry",
    ownOption: "backoff",
    advice: {
      "retries maxRetries": "use `maxAttempts`, which counts the first attempt too: 2 retries are 3 attempts",
      waitDuration: "use `initialDelay`; for the same wait each time, add `backoff: fixed` and `jitter: none`",
      enableExponentialBackoff: "for true, remove it, since that is the default; for false, write `backoff: fixed`",
      exponentialBackoffMultiplier: "use `multiplier`, with the same number",
      exponentialMaxWaitDuration: "use `maxDelay`, with the same time",
      enableRandomizedWait: "for true, write `jitter: proportional`; for false, write `jitter: none`",
      randomizedWaitFactor: "use `jitterFactor`, with the same number, and `jitter: proportional`",
      "intervalFunction intervalBiFunction": "use `backoff` and `jitter`, or in code a `schedule`",
      "retryExceptions retryOnException retryExceptionPredicate": hook("shouldRetryError"),
      ignoreExceptions: hook("shouldRetryError", "false"),
      "retryOnResult resultPredicate": hook("shouldRetryResult"),
      consumeResultBeforeRetryAttempt: hook("release"),
      failAfterMaxAttempts: `${NONE}: when attempts run out on a bad value, the caller gets that value`
    }
  },
  {
    policy: "timeout",
    ownOption: "runOn",
    advice: {
      "timeoutDuration timeLimiter": "use `duration`, the time for one attempt",
      cancelRunningFuture: "for true, remove it; for false, write `runOn: true`"
    }
  },
  {
    policy: "rateLimiter",
    ownOption: "refillRate",
    advice: {
      limitForPeriod: "use `capacity`, with the same number, and `strategy: fixedWindow`",
      limitRefreshPeriod: "use `window`, with the same time, and `strategy: fixedWindow`",
      timeoutDuration: "use `maxWait`, with the same time; without it a call does not wait"
    }
  },
  {
    policy: "bulkhead",
    ownOption: "maxConcurrent",
    advice: {
      "maxConcurrentCalls maxThreadPoolSize threadPoolBulkhead": "use `maxConcurrent`, the number of calls at once",
      maxWaitDuration: "use `maxWait`, with the same time",
      queueCapacity: "use `maxQueue`, with the same number",
      "coreThreadPoolSize keepAliveDuration contextPropagators": `${NONE}: a bulkhead has no threads`
    }
  }
]

/** The keys that resilience4j has around or under any policy. */
export const commonLibraryKeys: OtherLibraryKeys["advice"] = {
  resilience4j: "leave this level out, and see docs/start/coming-from.md for the keys under it",
  instances: "leave this level out",
  "configs baseConfig": "share settings with a YAML anchor, as in <<: *defaults, or in code with an object",
  "registerHealthIndicator allowHealthIndicatorToFail": `${NONE} on a policy; see docs/operations/health.md`,
  "eventConsumerBufferSize subscribeForEvents writableStackTraceEnabled ignoreClassBindingExceptions": `${NONE}; remove it`
}
