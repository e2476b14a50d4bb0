/** Outlier ejection: taking a target out of use for a time, because of its consecutive failures or its latency. */
import { EPSILON } from "../time/timers.ts"
import type { EjectionConfig } from "./settings.ts"
import type { TargetSet, TargetState } from "./targetSet.ts"

export type EjectionReason = "failures" | "latency"

interface EjectionListener {
  readonly ejected: (id: string, reason: EjectionReason, millis: number) => void
  readonly returned: (id: string) => void
}

/** One target's recent failures and latencies, and the duration of its next ejection. */
export class OutlierStats {
  /** When the target's ejection ends, or undefined if it is not ejected. */
  ejectedUntil: number | undefined = undefined
  ejections = 0
  consecutiveFailures = 0
  /**
   * How many of the consecutive failures were deferred outcomes. An attempt that returns with its own outcome deferred
   * does not clear these, since it may fail in the same way.
   */
  deferredFailures = 0
  /** When the current streak of failures began. */
  failingSince = 0
  /** Latencies since the last comparison. */
  samples = 0
  private logSum = 0
  /** The duration of the next ejection, before healthy periods reduce it. It is 0 if there has been no ejection. */
  private penalty = 0
  private healthySince: number | undefined = undefined

  /** Whether a success would begin a healthy period, which shortens the next ejection. */
  get onProbation(): boolean {
    return this.penalty > 0 && this.healthySince === undefined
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
    this.healthySince = now
  }

  /** Reduces the penalty for the period, which began with a success, since an idle target may still be dead. */
  endHealthyPeriod(at: number, { duration, multiplier, maxDuration }: EjectionConfig): void {
    if (this.healthySince === undefined) return
    const periods = Math.max(0, Math.floor((at - this.healthySince + EPSILON) / duration))
    this.penalty = Math.min(this.penalty, maxDuration) / multiplier ** periods
    this.healthySince = undefined
  }

  /** Begins an ejection, and returns its length. */
  eject(now: number, { duration, multiplier, maxDuration }: EjectionConfig): number {
    const length = Math.min(Math.max(this.penalty, duration), maxDuration)
    this.penalty = Math.min(length * multiplier, maxDuration)
    this.ejectedUntil = now + length
    this.ejections++
    this.consecutiveFailures = this.deferredFailures = 0
    this.clearSamples()
    return length
  }
}

const ejectionEnd = (target: TargetState<unknown>): number => target.outlier.ejectedUntil ?? Infinity

const firstEjectionEnd = (targets: ReadonlyArray<TargetState<unknown>>): number =>
  targets.reduce((first, target) => Math.min(first, ejectionEnd(target)), Infinity)

/** Ejects outliers, but never more than `maxShare` of the targets. It sets no timer: `advance` ends ejections. */
export class OutlierDetector<T> {
  /** Undefined while ejection is off. */
  config: EjectionConfig | undefined = undefined
  /** When the first ejection ends, or Infinity if no target is ejected. */
  nextReturn = Infinity
  private readonly targetSet: TargetSet<T>
  private readonly listener: EjectionListener
  /** How many more targets may be ejected. */
  private ejectionsLeft = 0
  /** When the samples for the next comparison began. */
  private sampledSince: number | undefined = undefined
  private compareAt = Infinity

  constructor(targetSet: TargetSet<T>, listener: EjectionListener) {
    this.targetSet = targetSet
    this.listener = listener
  }

  /** Whether attempts need timing. */
  get timesAttempts(): boolean {
    return this.config !== undefined && this.config.latencyFactor !== Infinity
  }

  /** Changes the settings. Call `review` afterwards. */
  configure(config: EjectionConfig | undefined): void {
    this.config = config
    if (config !== undefined && this.sampledSince !== undefined) this.compareAt = this.sampledSince + config.interval
    if (!this.timesAttempts) this.clearSamples()
  }

  /** Updates the target lists after any change, and ends ejections early if too large a share is now ejected. */
  review(): void {
    const { targets } = this.targetSet
    const eligible = targets.filter((target) => target.eligible)
    const ejected = (this.config === undefined ? targets : eligible).filter((target) => target.ejected)
    // The small addition keeps 0.29 of 100 from rounding down to 28.
    this.ejectionsLeft = Math.floor((this.config?.maxShare ?? 0) * eligible.length + 1e-9) - ejected.length
    if (this.ejectionsLeft < 0) {
      for (const target of ejected.sort((a, b) => ejectionEnd(a) - ejectionEnd(b)).slice(0, -this.ejectionsLeft))
        this.readmit(target)
      this.ejectionsLeft = 0
    }
    this.nextReturn = firstEjectionEnd(targets)
    this.targetSet.updateLists()
  }

  /** Ends the ejections that have expired. */
  advance(now: number): void {
    if (this.nextReturn > now + EPSILON) return
    for (const target of this.targetSet.targets) if (ejectionEnd(target) <= now + EPSILON) this.readmit(target)
    this.review()
  }

  /** The milliseconds until an ejected target can take calls again, or Infinity if none will. */
  returnsIn(now: number): number {
    return firstEjectionEnd(this.targetSet.targets.filter((target) => target.eligible)) - now
  }

  recordFailure(target: TargetState<T>, now: number): void {
    const { outlier } = target
    if (outlier.consecutiveFailures++ === 0) outlier.failingSince = now
    if (this.config === undefined || outlier.consecutiveFailures < this.config.failureThreshold) return
    outlier.endHealthyPeriod(outlier.failingSince, this.config)
    this.eject(target, "failures", now, this.config)
  }

  /** Records an attempt's latency, and compares the targets if an interval has passed. */
  recordLatency(target: TargetState<T>, millis: number, now: number): void {
    if (this.config === undefined || !this.timesAttempts) return
    target.outlier.sample(millis)
    if (this.sampledSince === undefined) this.compareAt = (this.sampledSince = now) + this.config.interval
    else if (now + EPSILON >= this.compareAt) this.compare(this.sampledSince, now, this.config)
  }

  /** Ejects targets much slower than the median. The samples cover one period, so a slowdown of all ejects none. */
  private compare(since: number, now: number, config: EjectionConfig): void {
    const slowestFirst = this.targetSet.usable
      .filter(({ outlier }) => outlier.samples >= config.minimumCalls)
      .sort((a, b) => b.outlier.latency - a.outlier.latency)
    const median = slowestFirst.length > 1 ? slowestFirst[slowestFirst.length >> 1] : undefined
    if (median === undefined) {
      // With little traffic, the samples build up over more intervals.
      this.compareAt = now + config.interval
      return
    }
    const limit = Math.max(median.outlier.latency * config.latencyFactor, config.minLatency) + EPSILON
    for (const target of slowestFirst) {
      if (target.outlier.latency <= limit) break
      target.outlier.endHealthyPeriod(since, config)
      this.eject(target, "latency", now, config)
    }
    this.clearSamples()
  }

  private clearSamples(): void {
    this.sampledSince = undefined
    for (const target of this.targetSet.targets) target.outlier.clearSamples()
  }

  private eject(target: TargetState<T>, reason: EjectionReason, now: number, config: EjectionConfig): void {
    this.advance(now)
    if (this.ejectionsLeft === 0 || !target.eligible) return
    const millis = target.outlier.eject(now, config)
    this.review()
    this.listener.ejected(target.id, reason, millis)
  }

  private readmit(target: TargetState<T>): void {
    target.outlier.ejectedUntil = undefined
    this.listener.returned(target.id)
  }
}
