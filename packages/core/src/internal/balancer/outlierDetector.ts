import { EPSILON } from "../time/timers.ts"
import type { EjectionConfig } from "./settings.ts"
import type { TargetSet } from "./targetSet.ts"
import type { TargetState } from "./targetState.ts"

export type EjectionReason = "failures" | "latency"

export interface EjectionListener {
  readonly ejected: (id: string, reason: EjectionReason, millis: number) => void
  readonly returned: (id: string) => void
}

const until = (member: TargetState<unknown>): number => member.conduct.ejectedUntil ?? Infinity

/** Takes outliers out of a roster for a time, never more than a share of it. It sets no timer. */
export class OutlierDetector<T> {
  /** Undefined while ejection is off. */
  config: EjectionConfig | undefined = undefined
  /** When the first ejection ends, or Infinity if no target is ejected. */
  nextReturn = Infinity
  private readonly roster: TargetSet<T>
  private readonly listener: EjectionListener
  /** How many more targets may be ejected. */
  private room = 0
  /** When the samples for the next comparison began. */
  private sampledSince: number | undefined = undefined
  private compareAt = Infinity

  constructor(roster: TargetSet<T>, listener: EjectionListener) {
    this.roster = roster
    this.listener = listener
  }

  /** Whether attempts need timing. */
  get timesAttempts(): boolean {
    return this.config !== undefined && this.config.latencyFactor !== Infinity
  }

  /** Call `review` afterwards. */
  configure(config: EjectionConfig | undefined): void {
    this.config = config
    if (config !== undefined && this.sampledSince !== undefined) this.compareAt = this.sampledSince + config.interval
    if (!this.timesAttempts) this.clearSamples()
  }

  /** Sorts the roster after any change to it, and brings targets back early if too large a share is now ejected. */
  review(): void {
    const { members } = this.roster
    const fit = members.filter((member) => member.fit)
    const out = (this.config === undefined ? members : fit).filter((member) => member.ejected)
    // The small addition keeps 0.29 of 100 from rounding down to 28.
    this.room = Math.floor((this.config?.maxShare ?? 0) * fit.length + 1e-9) - out.length
    if (this.room < 0) {
      for (const member of out.sort((a, b) => until(a) - until(b)).slice(0, -this.room)) this.readmit(member)
      this.room = 0
    }
    this.nextReturn = members.reduce((first, member) => Math.min(first, until(member)), Infinity)
    this.roster.sort()
  }

  /** Brings back the targets whose time is up. */
  advance(now: number): void {
    if (this.nextReturn > now + EPSILON) return
    for (const member of this.roster.members) if (until(member) <= now + EPSILON) this.readmit(member)
    this.review()
  }

  /** The milliseconds until an ejected target can take calls again, or Infinity if none will. */
  returnsIn(now: number): number {
    return (
      this.roster.members.reduce((first, member) => (member.fit ? Math.min(first, until(member)) : first), Infinity) -
      now
    )
  }

  failed(member: TargetState<T>, now: number): void {
    const { conduct } = member
    if (conduct.consecutiveFailures++ === 0) conduct.failingSince = now
    if (this.config === undefined || conduct.consecutiveFailures < this.config.failureThreshold) return
    conduct.endHealthyPeriod(conduct.failingSince, this.config)
    this.eject(member, "failures", now, this.config)
  }

  /** Notes how long an attempt took, and compares the targets if an interval has passed. */
  timed(member: TargetState<T>, millis: number, now: number): void {
    if (this.config === undefined || !this.timesAttempts) return
    member.conduct.sample(millis)
    if (this.sampledSince === undefined) this.compareAt = (this.sampledSince = now) + this.config.interval
    else if (now + EPSILON >= this.compareAt) this.compare(this.sampledSince, now, this.config)
  }

  /** All samples cover one period, so a slowdown that hits every target singles none out. */
  private compare(since: number, now: number, config: EjectionConfig): void {
    const slowestFirst = this.roster.usable
      .filter(({ conduct }) => conduct.samples >= config.minimumCalls)
      .sort((a, b) => b.conduct.latency - a.conduct.latency)
    const median = slowestFirst.length > 1 ? slowestFirst[slowestFirst.length >> 1] : undefined
    if (median === undefined) {
      // With little traffic, the samples build up over more intervals.
      this.compareAt = now + config.interval
      return
    }
    const limit = Math.max(median.conduct.latency * config.latencyFactor, config.minLatency) + EPSILON
    for (const member of slowestFirst) {
      if (member.conduct.latency <= limit) break
      member.conduct.endHealthyPeriod(since, config)
      this.eject(member, "latency", now, config)
    }
    this.clearSamples()
  }

  private clearSamples(): void {
    this.sampledSince = undefined
    for (const member of this.roster.members) member.conduct.clearSamples()
  }

  private eject(member: TargetState<T>, reason: EjectionReason, now: number, config: EjectionConfig): void {
    this.advance(now)
    if (this.room === 0 || !member.fit) return
    const millis = member.conduct.eject(now, config)
    this.review()
    this.listener.ejected(member.id, reason, millis)
  }

  private readmit(member: TargetState<T>): void {
    member.conduct.ejectedUntil = undefined
    this.listener.returned(member.id)
  }
}
