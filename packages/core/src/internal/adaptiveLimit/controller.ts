/** The arithmetic of an adaptive limit: multiplicative decrease on failure, and growth by AIMD or Vegas. */
import type { Settings } from "../../AdaptiveLimit.ts"
import { millisOr } from "../time/duration.ts"
import { EPSILON } from "../time/timers.ts"
import { Vegas } from "./vegas.ts"

/** Settings with their defaults, and durations in milliseconds. */
export type AdaptiveConfig = {
  readonly [K in Exclude<keyof Settings, "algorithm" | "maxQueue">]: number
} & { readonly algorithm: "aimd" | "vegas"; readonly maxQueue: number | undefined }

export const resolve = (settings: Settings): AdaptiveConfig => {
  const { minLimit = 1, initialLimit = 20, alpha = 3 } = settings
  return {
    algorithm: settings.algorithm ?? "vegas",
    initialLimit,
    minLimit,
    maxLimit: settings.maxLimit ?? Math.max(1000, minLimit, initialLimit),
    decreaseFactor: settings.decreaseFactor ?? 0.9,
    latencyThreshold: millisOr(settings.latencyThreshold, Infinity),
    increase: settings.increase ?? 1,
    alpha,
    beta: settings.beta ?? 2 * alpha,
    baselineWindow: millisOr(settings.baselineWindow, 30_000),
    maxQueue: settings.maxQueue,
    maxWait: millisOr(settings.maxWait, 1000)
  }
}

/** An attempt that reached the dependency and was not neutral. */
export interface Sample {
  readonly failed: boolean
  readonly latency: number
  /** The calls in flight when the attempt ended, counting itself. */
  readonly inFlight: number
  /** The controller's `generation` when the attempt started. */
  readonly generation: number
}

/** Turns the outcomes of calls into a concurrency limit. */
export class LimitController {
  /** Counts the decreases. An attempt that began before the latest one cannot lower the limit again. */
  generation = 0
  private config: AdaptiveConfig
  private estimate = 0
  private vegas: Vegas | undefined

  constructor(config: AdaptiveConfig) {
    this.config = config
    this.estimate = config.initialLimit
    this.reconfigure(config)
  }

  get limit(): number {
    const limit = Math.min(this.estimate, this.vegas?.probeLimit ?? Infinity)
    return Math.max(this.config.minLimit, Math.floor(limit + 1e-9))
  }

  get baseline(): number | undefined {
    return this.vegas?.baseline
  }

  /** Keeps the limit that has been learnt, within the new bounds. */
  reconfigure(config: AdaptiveConfig): void {
    this.config = config
    this.vegas = config.algorithm === "vegas" ? (this.vegas ?? new Vegas()) : undefined
    this.moveTo(this.estimate)
  }

  record({ failed, latency, inFlight, generation }: Sample, now: number): void {
    const { config, estimate } = this
    if (failed || latency > config.latencyThreshold + EPSILON) {
      if (generation !== this.generation) return
      this.generation++
      this.moveTo(estimate * config.decreaseFactor)
    } else if (this.vegas !== undefined) {
      this.moveTo(this.vegas.sample(config, estimate, latency, inFlight, now))
    } else if (2 * inFlight >= this.limit) {
      // A limit that is not being used has not been shown to be too low.
      this.moveTo(estimate + config.increase / this.limit)
    }
  }

  private moveTo(estimate: number): void {
    this.estimate = Math.min(Math.max(estimate, this.config.minLimit), this.config.maxLimit)
  }
}
