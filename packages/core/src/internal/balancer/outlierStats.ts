import { EPSILON } from "../time/timers.ts"
import type { EjectionConfig } from "./settings.ts"

/** What one target's calls have shown, and how long its next ejection will be. */
export class OutlierStats {
  /** When its ejection ends. It is undefined while the target is in use. */
  ejectedUntil: number | undefined = undefined
  ejections = 0
  consecutiveFailures = 0
  /** How many of those came after their attempts had returned. A result that may yet do the same does not clear them. */
  lateFailures = 0
  /** When the current run of failures began. */
  failingSince = 0
  /** Latencies since the last comparison. */
  samples = 0
  private logSum = 0
  /** The time of the next ejection, before any healthy spell is taken off. It is 0 with a clean record. */
  private penalty = 0
  private wellSince: number | undefined = undefined

  /** Whether a success would begin a healthy spell that shortens the next ejection. */
  get onProbation(): boolean {
    return this.penalty > 0 && this.wellSince === undefined
  }

  /** The geometric mean of the samples, which a few very slow calls barely move. */
  get latency(): number {
    return Math.expm1(this.logSum / this.samples)
  }

  sample(millis: number): void {
    this.samples++
    this.logSum += Math.log1p(millis)
  }

  clearSamples(): void {
    this.samples = this.logSum = 0
  }

  startHealthyPeriod(now: number): void {
    this.wellSince = now
  }

  /** Takes a healthy spell off the penalty. Time without a success is no spell: an idle target may still be dead. */
  endHealthyPeriod(at: number, { duration, multiplier, maxDuration }: EjectionConfig): void {
    if (this.wellSince === undefined) return
    const periods = Math.max(0, Math.floor((at - this.wellSince + EPSILON) / duration))
    this.penalty = Math.min(this.penalty, maxDuration) / multiplier ** periods
    this.wellSince = undefined
  }

  /** Begins an ejection, and returns its length. */
  eject(now: number, { duration, multiplier, maxDuration }: EjectionConfig): number {
    const length = Math.min(Math.max(this.penalty, duration), maxDuration)
    this.penalty = Math.min(length * multiplier, maxDuration)
    this.ejectedUntil = now + length
    this.ejections++
    this.consecutiveFailures = this.lateFailures = 0
    this.clearSamples()
    return length
  }
}
