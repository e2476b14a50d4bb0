import type * as CircuitBreaker from "../../CircuitBreaker.ts"
import type * as RateLimiter from "../../RateLimiter.ts"
import { resolve } from "../circuitBreaker/settings.ts"
import { type RateSettings, strategyOf } from "../rateLimiter/settings.ts"
import type { StackSettings } from "../stack/settings.ts"
import { toMillis } from "../time/duration.ts"
import { EPSILON } from "../time/timers.ts"

/**
 * What evicting an idle stack would lose, least first. `rested`: nothing. `failing`: a breaker's memory of failures.
 * `limited`: a rate limiter's spent permits, or its pause. `open`: a breaker that is open, or forced either way.
 */
export type EvictionLoss = "rested" | "failing" | "limited" | "open"

export interface EvictionCost {
  readonly loss: EvictionLoss
  /** Orders stacks with the same kind of loss: the lowest goes first. */
  readonly cost: number
  /** When time alone may have made it better. It is always in the future. */
  readonly reassessAt: number
}

/** What is known of an idle stack. */
export interface IdleStack {
  readonly circuitBreaker?: CircuitBreaker.Stats | undefined
  readonly rateLimiter?: RateLimiter.Stats | undefined
  readonly madeAt: number
  readonly idleSince: number
}

/** The latest that a limiter's permits can all be back. Its stats count whole permits, so it may be sooner. */
const refilledBy = (settings: RateSettings, spent: number, { madeAt, idleSince }: IdleStack, now: number): number => {
  const strategy = strategyOf(settings)
  if (strategy === "tokenBucket") {
    const perPermit = 1000 / (settings.refillRate ?? 1)
    return Math.min(now + spent * perPermit, idleSince + settings.capacity * perPermit)
  }
  const window = toMillis(settings.window)
  if (strategy === "slidingWindow") return idleSince + window
  return Math.min(idleSince + window, now + window - ((now + EPSILON - madeAt) % window) + EPSILON)
}

export const evictionCostOf = (stack: IdleStack, settings: StackSettings, now: number): EvictionCost => {
  const { circuitBreaker: breaker, rateLimiter: limiter, idleSince } = stack
  // Where the end is not known, each wait doubles the last, so that no stack is looked at more than a few times.
  const orBackOff = (at: number): number => (at > now + EPSILON ? at : now + Math.max(now - idleSince, 100))

  if (breaker?.state === "forcedOpen" || breaker?.state === "forcedClosed") {
    return { loss: "open", cost: Infinity, reassessAt: Infinity }
  }
  if (breaker?.state === "open") {
    const reassessAt = orBackOff(idleSince + resolve(settings.circuitBreaker ?? {}).recoveryTimeout)
    return { loss: "open", cost: reassessAt, reassessAt }
  }
  if (limiter?.paused === true) return { loss: "limited", cost: Infinity, reassessAt: orBackOff(now) }
  if (limiter !== undefined && settings.rateLimiter !== undefined && limiter.available < limiter.capacity) {
    const spent = limiter.capacity - limiter.available
    const reassessAt = orBackOff(refilledBy(settings.rateLimiter, spent, stack, now))
    // Buckets refill at one rate, so the first to be full is always the one that a new bucket gives least to.
    return {
      loss: "limited",
      cost: strategyOf(settings.rateLimiter) === "tokenBucket" ? reassessAt : spent,
      reassessAt
    }
  }
  const failing =
    breaker !== undefined &&
    (breaker.state === "halfOpen" || breaker.consecutiveFailures + breaker.failureRate + breaker.slowCallRate > 0)
  return { loss: failing ? "failing" : "rested", cost: idleSince, reassessAt: Infinity }
}
