/** The states of a circuit breaker, and the transitions between them. */
import type { Settings, State } from "../../CircuitBreaker.ts"
import type { Outcome } from "../../Policy.ts"
import { millisOr } from "../time/duration.ts"
import { EPSILON } from "../time/timers.ts"
import { CountWindow, TimeWindow, type Window, type WindowCounts } from "./windows.ts"

export const DEFAULT_WINDOW_SIZE = 100
export const DEFAULT_RECOVERY_TIMEOUT = 30_000

export const hasRate = (settings: Settings): boolean =>
  settings.failureRate !== undefined || settings.slowCallRate !== undefined

/** Settings with their defaults, and durations in milliseconds. A limit that is off is Infinity. */
export type BreakerConfig = { readonly [K in keyof Settings]-?: number }

export const resolve = (settings: Settings): BreakerConfig => {
  const recoveryTimeout = millisOr(settings.recoveryTimeout, DEFAULT_RECOVERY_TIMEOUT)
  const windowSize = settings.windowSize ?? DEFAULT_WINDOW_SIZE
  return {
    failureThreshold: settings.failureThreshold ?? (hasRate(settings) ? Infinity : 5),
    failureRate: settings.failureRate ?? Infinity,
    slowCallRate: settings.slowCallRate ?? Infinity,
    slowCallDuration: millisOr(settings.slowCallDuration, Infinity),
    windowSize,
    windowDuration: millisOr(settings.windowDuration, Infinity),
    minimumCalls: settings.minimumCalls ?? Math.min(10, windowSize),
    recoveryTimeout,
    recoveryMultiplier: settings.recoveryMultiplier ?? 1,
    maxRecoveryTimeout: millisOr(settings.maxRecoveryTimeout, 10 * recoveryTimeout),
    maxProbes: settings.maxProbes ?? 1,
    probeTimeout: millisOr(settings.probeTimeout, Math.max(recoveryTimeout, 1000)),
    successThreshold: settings.successThreshold ?? 1
  }
}

/** Records that the breaker admitted a call. */
export interface Admission {
  /** The breaker's generation at admission, or -1 before it. An outcome from an older generation is ignored. */
  generation: number
  admittedAt: number
}

/** The period for which a breaker is open because of its own calls, which it reports to other nodes. */
export interface Vote {
  readonly since: number
  readonly until: number
}

const windowFor = (config: BreakerConfig): Window =>
  config.windowDuration === Infinity ? new CountWindow(config.windowSize) : new TimeWindow(config.windowDuration)

/** A breaker's state machine. It has no timer: the passing of time takes effect when a method is next called. */
export class Circuit {
  consecutiveFailures = 0
  private config: BreakerConfig
  private current: State = "closed"
  private generation = 0
  private window: Window
  private openedAt = 0
  /** When the other nodes' vote expires, if the breaker is open only because of that vote. */
  private peerVoteUntil: number | undefined = undefined
  private failedRecoveries = 0
  private probeSuccesses = 0
  /** Oldest first. */
  private readonly probes = new Set<Admission>()
  private readonly onChange: (from: State, to: State) => void

  constructor(config: BreakerConfig, onChange: (from: State, to: State) => void) {
    this.config = config
    this.window = windowFor(config)
    this.onChange = onChange
  }

  /**
   * Whether `admit` and `record` would use `now` for a call that succeeds. If not, any value will do, which spares a
   * healthy breaker two readings of the clock for each call.
   */
  get needsTime(): boolean {
    const { slowCallDuration, windowDuration, failureRate } = this.config
    if (this.current !== "closed" || slowCallDuration !== Infinity || windowDuration !== Infinity) return true
    // A success can open the breaker, by being the call that brings a failing window up to its minimum.
    return failureRate !== Infinity && this.window.counts(0).failures > 0
  }

  get timesCalls(): boolean {
    return this.config.slowCallDuration !== Infinity
  }

  state(now: number): State {
    if (this.current === "open" && this.openFor(now) === 0) this.transition("halfOpen")
    return this.current
  }

  /** The milliseconds until an open breaker admits a probe. */
  openFor(now: number): number {
    const left = (this.peerVoteUntil ?? this.recoversAt()) - now
    return left > EPSILON ? left : 0
  }

  /** Whether the breaker is open only because other nodes' breakers are. */
  get openedByPeers(): boolean {
    return this.peerVoteUntil !== undefined
  }

  /** The breaker's vote, if its own calls opened it. Being opened by peers or by force is no evidence of failure. */
  get vote(): Vote | undefined {
    return this.current === "open" && !this.openedByPeers
      ? { since: this.openedAt, until: this.recoversAt() }
      : undefined
  }

  /**
   * Applies the other nodes' vote that the dependency is failing until a time, which may have passed. The vote opens a
   * closed breaker, and moves the end of an opening that an earlier vote caused. In any other state, the breaker's own
   * evidence wins.
   */
  applyPeerVote(until: number, now: number): void {
    if (this.openedByPeers) {
      this.peerVoteUntil = until
      this.state(now)
    } else if (this.current === "closed" && until - now > EPSILON) {
      this.transition("open", until)
    }
  }

  counts(now: number): WindowCounts {
    return this.window.counts(now)
  }

  /** Admits a call and fills in `admission`, or returns the state that rejects the call. */
  admit(admission: Admission, now: number): "open" | "halfOpen" | "forcedOpen" | undefined {
    const state = this.state(now)
    if (state === "open" || state === "forcedOpen") return state
    if (state === "halfOpen") {
      for (const probe of this.probes) {
        if (now - probe.admittedAt >= this.config.probeTimeout - EPSILON) this.probes.delete(probe)
      }
      if (this.probes.size >= this.config.maxProbes) return state
      this.probes.add(admission)
    }
    admission.generation = this.generation
    admission.admittedAt = this.needsTime ? now : Infinity
    return undefined
  }

  /** Whether an admission holds. It ends with a change of state, or when `probeTimeout` takes its probe slot. */
  isStillValid(admission: Admission, now: number): boolean {
    const state = this.state(now)
    return admission.generation === this.generation && (state !== "halfOpen" || this.probes.has(admission))
  }

  /** Records how an admitted call ended, and returns whether it was slow. */
  record(admission: Admission, outcome: Outcome, now: number, latency: number): boolean {
    const failed = outcome === "failure"
    const slow = outcome !== "neutral" && latency > this.config.slowCallDuration + EPSILON
    // A call that began before the last change of state says nothing about the present one.
    if (admission.generation !== this.generation) return slow
    if (this.current === "halfOpen") this.probes.delete(admission)
    if (outcome === "neutral") return slow

    this.consecutiveFailures = failed ? this.consecutiveFailures + 1 : 0
    if (this.current !== "halfOpen") {
      this.window.record(now, failed, slow)
      if (this.current === "closed" && this.shouldOpen(now)) this.open(now)
    } else if (failed || slow) {
      this.failedRecoveries++
      this.open(now)
    } else if (++this.probeSuccesses >= this.config.successThreshold) {
      this.reset()
    }
    return slow
  }

  force(state: "forcedOpen" | "forcedClosed"): void {
    this.transition(state)
  }

  reset(): void {
    this.window = windowFor(this.config)
    this.consecutiveFailures = 0
    this.failedRecoveries = 0
    this.transition("closed")
  }

  /** Keeps the state. The window starts empty if its own size changes. */
  reconfigure(config: BreakerConfig): void {
    const { windowSize, windowDuration } = this.config
    if (config.windowSize !== windowSize || config.windowDuration !== windowDuration) this.window = windowFor(config)
    this.config = config
  }

  private recoversAt(): number {
    const { recoveryTimeout, recoveryMultiplier, maxRecoveryTimeout } = this.config
    const grown = recoveryTimeout === 0 ? 0 : recoveryTimeout * recoveryMultiplier ** this.failedRecoveries
    return this.openedAt + Math.min(grown, maxRecoveryTimeout)
  }

  private shouldOpen(now: number): boolean {
    const { failureThreshold, minimumCalls, failureRate, slowCallRate } = this.config
    if (this.consecutiveFailures >= failureThreshold) return true
    const { calls, failures, slow } = this.window.counts(now)
    return calls >= minimumCalls && (failures / calls >= failureRate || slow / calls >= slowCallRate)
  }

  private open(now: number): void {
    this.openedAt = now
    this.transition("open")
  }

  private transition(state: State, peerVoteUntil?: number): void {
    const from = this.current
    this.current = state
    this.peerVoteUntil = peerVoteUntil
    this.generation++
    this.probeSuccesses = 0
    this.probes.clear()
    if (from !== state) this.onChange(from, state)
  }
}
