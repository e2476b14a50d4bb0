/**
 * Stack settings to start from. Spread one into `Policy.make` or `Policy.Service`, and override what differs.
 *
 * **Example**
 *
 * ```ts
 * import { Policy, Presets } from "@seawall/core"
 *
 * export class Search extends Policy.Service<Search>()("search", { ...Presets.production, timeout: "500 millis" }) {}
 * ```
 */
import type * as Bulkhead from "./Bulkhead.ts"
import type * as CircuitBreaker from "./CircuitBreaker.ts"
import type { DurationInput } from "./internal/time/duration.ts"
import type * as Retry from "./Retry.ts"
import type * as RetryBudget from "./RetryBudget.ts"

/** The same type, inlined, so that the declaration of a class made from a preset need not import its name. */
type Inlined<T> = { readonly [K in keyof T]: T[K] }

/** Both presets have the same policies, so that choosing between them at run time leaves the error type as it is. */
export interface Preset {
  readonly deadline: DurationInput
  readonly retry: Inlined<Omit<Retry.Settings, "budget" | "schedule">>
  readonly circuitBreaker: Inlined<CircuitBreaker.Settings>
  readonly bulkhead: Inlined<Bulkhead.Settings>
  readonly timeout: DurationInput
  readonly budget: Inlined<RetryBudget.Settings>
}

/** For a dependency that usually responds well within a second. It backs off, so that a failing one can recover. */
export const production: Preset = {
  deadline: "10 seconds",
  retry: { maxAttempts: 3, initialDelay: "100 millis", maxDelay: "2 seconds", jitter: "full" },
  circuitBreaker: {
    failureRate: 0.5,
    windowSize: 50,
    minimumCalls: 10,
    recoveryTimeout: "5 seconds",
    maxProbes: 2,
    successThreshold: 2
  },
  bulkhead: { maxConcurrent: 100, maxQueue: 1000, maxWait: "1 second" },
  timeout: "3 seconds",
  budget: { ratio: 0.1, minPerSecond: 2 }
}

/** For a developer's machine: it waits out a breakpoint, shows errors soon, and notices a restart within a second. */
export const development: Preset = {
  deadline: "10 minutes",
  retry: { maxAttempts: 2, initialDelay: "50 millis", jitter: "none" },
  circuitBreaker: { failureThreshold: 20, recoveryTimeout: "1 second", probeTimeout: "5 minutes" },
  bulkhead: { maxConcurrent: 100, maxQueue: 1000, maxWait: "5 minutes" },
  timeout: "5 minutes",
  budget: { ratio: 0.1, minPerSecond: 10 }
}
