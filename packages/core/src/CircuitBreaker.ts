/**
 * Stops calling a dependency that keeps failing, and probes it until it has recovered.
 *
 * **Example**
 *
 * ```ts
 * import { CircuitBreaker } from "@seawall/core"
 * import { Effect } from "effect"
 *
 * declare const query: Effect.Effect<string>
 *
 * const program = Effect.gen(function* () {
 *   const breaker = yield* CircuitBreaker.make({ name: "search", failureRate: 0.5, recoveryTimeout: "10 seconds" })
 *   return yield* breaker.execute(query).pipe(Effect.catchTag("CircuitOpen", () => Effect.succeed("no results")))
 * })
 * ```
 */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { CircuitOpen, type InvalidOptions } from "./Errors.ts"
import { type Admission, Circuit, resolve } from "./internal/circuitBreaker/stateMachine.ts"
import { CurrentBackend, CurrentKey, type Membership, type Peers } from "./internal/distributed/backend.ts"
import { makeReconfigure, type Reconfigure, validate } from "./internal/options/validate.ts"
import type { AnyEffect, Call, Handler } from "./internal/pipeline/call.ts"
import { classify, inheritClassifier } from "./internal/pipeline/classify.ts"
import type { AdmissionDecision } from "./internal/pipeline/decisions.ts"
import { makePolicyError } from "./internal/pipeline/localErrors.ts"
import { fromStage } from "./internal/pipeline/stage.ts"
import type { AnyFiber } from "./internal/runtime/fibers.ts"
import { breaker } from "./internal/stack/settings.ts"
import type { EventBase } from "./internal/telemetry/hub.ts"
import { counter, gauge, type MetricSpec } from "./internal/telemetry/metrics.ts"
import { annotateError, makeMonitor, type Observable } from "./internal/telemetry/monitor.ts"
import { type DurationInput, formatMillis } from "./internal/time/duration.ts"
import { currentTimers } from "./internal/time/timers.ts"
import type { Classifier, Outcome, Tunable } from "./Policy.ts"

/** Whether the breaker admits calls. No outcome of a call ends a forced state. */
export type State = "closed" | "open" | "halfOpen" | "forcedOpen" | "forcedClosed"

/** The settings of a circuit breaker, which `reconfigure` can change. */
export interface Settings {
  /** Opens after this many failures in a row. Default: 5, unless a rate is given. */
  readonly failureThreshold?: number | undefined
  /** Opens when this share of the calls in the window has failed: above 0, up to 1. */
  readonly failureRate?: number | undefined
  /** Opens when this share of the calls in the window was slow: above 0, up to 1. */
  readonly slowCallRate?: number | undefined
  /** A call that takes longer than this is slow. It goes with `slowCallRate`. */
  readonly slowCallDuration?: DurationInput | undefined
  /** Computes the rates over this many of the latest calls. Default: 100. */
  readonly windowSize?: number | undefined
  /** Computes the rates over this much recent time, instead of over `windowSize` calls. */
  readonly windowDuration?: DurationInput | undefined
  /** Rates count once the window holds this many calls. Default: 10, or `windowSize` if that is less. */
  readonly minimumCalls?: number | undefined
  /** How long the breaker stays open before it admits probes. Default: 30 seconds. */
  readonly recoveryTimeout?: DurationInput | undefined
  /** Multiplies the open time after each failed recovery. Default: 1. */
  readonly recoveryMultiplier?: number | undefined
  /** The cap on the open time as it grows. Default: ten times `recoveryTimeout`. */
  readonly maxRecoveryTimeout?: DurationInput | undefined
  /** How many probes may run at once while half-open. Default: 1. */
  readonly maxProbes?: number | undefined
  /** How long a probe may keep its slot. Default: `recoveryTimeout`, and at least a second. */
  readonly probeTimeout?: DurationInput | undefined
  /** Closes after this many successful probes. Default: 1. */
  readonly successThreshold?: number | undefined
}

/** What `make` takes: a name, the settings and any hooks. */
export interface Options extends Settings, Classifier {
  readonly name: string
}

/** The stats of a circuit breaker at one instant. */
export interface Stats {
  readonly state: State
  readonly consecutiveFailures: number
  /** Calls in the sliding window, and the shares of them that failed and were slow. */
  readonly windowCalls: number
  readonly failureRate: number
  readonly slowCallRate: number
  /** Totals since the breaker was made. */
  readonly successes: number
  readonly failures: number
  readonly slowCalls: number
  readonly rejected: number
  readonly opened: number
  /** Only on a shared breaker. `byQuorum` is true if it is open only because the other nodes' breakers are. */
  readonly shared?: Peers & { readonly byQuorum: boolean }
}

/** What the `events` of a circuit breaker report. */
export type Event = EventBase &
  (
    | {
        readonly _tag: "CircuitStateChanged"
        readonly from: State
        readonly to: State
        /** Set when a shared breaker opens because the other nodes' have. */
        readonly byQuorum?: true
      }
    | { readonly _tag: "Rejected"; readonly error: CircuitOpen }
  )

/** Rejects calls while their dependency is failing, and probes for its recovery. */
export interface CircuitBreaker extends Tunable<CircuitOpen>, Observable<Stats, Event> {
  readonly state: Effect.Effect<State>
  /** Rejects every call until `reset` or `forceClosed`. */
  readonly forceOpen: Effect.Effect<void>
  /** Admits every call, whatever fails, until `reset` or `forceOpen`. */
  readonly forceClosed: Effect.Effect<void>
  /** Closes the breaker, forgets recent calls, and ends any forcing. */
  readonly reset: Effect.Effect<void>
  readonly reconfigure: Reconfigure<Settings>
}

const states: ReadonlyArray<State> = ["closed", "open", "halfOpen", "forcedOpen", "forcedClosed"]

const calls = (outcome: string, read: (stats: Stats) => number) =>
  counter("circuit_breaker_calls_total", "Calls by outcome", read, { outcome })

const metrics: ReadonlyArray<MetricSpec<Stats>> = [
  ...states.map((state) =>
    gauge<Stats>("circuit_breaker_state", "Breakers in each state", (stats) => Number(stats.state === state), { state })
  ),
  calls("success", (stats) => stats.successes),
  calls("failure", (stats) => stats.failures),
  calls("rejected", (stats) => stats.rejected),
  counter("circuit_breaker_slow_calls_total", "Calls slower than slowCallDuration", (stats) => stats.slowCalls),
  counter("circuit_breaker_opened_total", "Times that the breaker opened by itself", (stats) => stats.opened)
]

const rejectionError = (
  policy: string,
  state: CircuitOpen["state"],
  openFor: number,
  byPeers: boolean
): CircuitOpen => {
  const subject = `Circuit breaker "${policy}"`
  if (state === "open") {
    const where = byPeers ? " on other nodes" : ""
    const message = `${subject} is open, because the dependency is failing${where}. Try again in ${formatMillis(openFor)}.`
    return makePolicyError(CircuitOpen, { policy, state, message, retryAfter: Duration.millis(openFor) })
  }
  const message =
    state === "halfOpen"
      ? `${subject} is waiting for its probes to show that the dependency has recovered. Try again shortly.`
      : `${subject} was forced open. Reset it to let calls through.`
  return makePolicyError(CircuitOpen, { policy, state, message })
}

/** The breaker's admission of one call, which is rechecked if an inner stage makes the call wait. */
class BreakerDecision implements Admission, AdmissionDecision {
  generation = -1
  admittedAt = 0
  readonly outer: AdmissionDecision | undefined
  readonly mustRecheck = false
  started = false
  /** Whether the call has returned through the breaker. Timed-out work or a hedge's loser can outlive that. */
  ended = false
  private readonly readmit: (decision: BreakerDecision, fiber: AnyFiber) => AnyEffect | undefined

  constructor(outer: AdmissionDecision | undefined, readmit: BreakerDecision["readmit"]) {
    this.outer = outer
    this.readmit = readmit
  }

  recheck(fiber: AnyFiber): AnyEffect | undefined {
    return this.readmit(this, fiber)
  }
}

/** Makes a circuit breaker, which starts closed. */
export const make: (options: Options) => Effect.Effect<CircuitBreaker, InvalidOptions, Scope.Scope> = Effect.fnUntraced(
  function* (input) {
    const options = yield* validate(breaker.options, input)
    const { name } = options
    const timers = yield* currentTimers
    const totals = { successes: 0, failures: 0, slowCalls: 0, rejected: 0, opened: 0 }

    let membership: Membership | undefined
    const circuit: Circuit = new Circuit(resolve(options), (from, to) => {
      const { openedByPeers: byPeers } = circuit
      if (to === "open" && !byPeers) totals.opened++
      membership?.changed(to)
      monitor.emit?.({ _tag: "CircuitStateChanged", from, to, ...(byPeers && { byQuorum: true }) })
    })
    const stats = (): Stats => {
      const now = timers.now()
      const { calls, failures, slow } = circuit.counts(now)
      return {
        state: circuit.state(now),
        consecutiveFailures: circuit.consecutiveFailures,
        windowCalls: calls,
        failureRate: calls === 0 ? 0 : failures / calls,
        slowCallRate: calls === 0 ? 0 : slow / calls,
        ...totals,
        ...(membership && { shared: { ...membership.peers(), byQuorum: circuit.openedByPeers } })
      }
    }
    const monitor = yield* makeMonitor<Stats, Event>({ kind: "circuitBreaker", name, stats }, metrics)
    const backend = yield* CurrentBackend
    if (backend !== undefined) membership = yield* backend.breaker(name, yield* CurrentKey, circuit)

    const latencyOf = (admission: Admission, call: Call, now: number): number => {
      if (!circuit.timesCalls) return 0
      const since = Math.max(admission.admittedAt, call.waitedUntil)
      return now - since - (call.stalls(timers)?.between(since, now) ?? 0)
    }
    const record = (admission: Admission, outcome: Outcome, call: Call, latency?: number): void => {
      if (outcome === "success") totals.successes++
      else if (outcome === "failure") totals.failures++
      const now = outcome === "failure" || circuit.needsTime ? timers.now() : 0
      if (circuit.record(admission, outcome, now, latency ?? latencyOf(admission, call, now))) totals.slowCalls++
    }
    /** A call is slow if it was slow to return, not if its result, such as a stream, lasts long. */
    const recordLater = (admission: Admission, classifier: Classifier, call: Call, fiber: AnyFiber): void => {
      const latency = latencyOf(admission, call, timers.now())
      call.deferred?.onOutcome(classifier, call, fiber, (outcome) => record(admission, outcome, call, latency))
    }

    const reject = (state: CircuitOpen["state"], now: number, fiber: AnyFiber): AnyEffect => {
      totals.rejected++
      const error = rejectionError(name, state, circuit.openFor(now), circuit.openedByPeers)
      monitor.emit?.({ _tag: "Rejected", error })
      return Effect.fail(annotateError(fiber, error))
    }

    const readmit = (admission: BreakerDecision, fiber: AnyFiber): AnyEffect | undefined => {
      const now = timers.now()
      if (circuit.isStillValid(admission, now)) return undefined
      // A call that has already returned through the breaker could never release a probe slot.
      const state = admission.ended && circuit.state(now) === "halfOpen" ? "halfOpen" : circuit.admit(admission, now)
      return state && reject(state, now, fiber)
    }

    const guard = (next: Handler, classifier: Classifier): Handler => {
      const enter = (admission: BreakerDecision, now: number, call: Call, fiber: AnyFiber): AnyEffect => {
        const state = circuit.admit(admission, now)
        return state === undefined ? next(call.admittedBy(admission), fiber) : reject(state, now, fiber)
      }
      return (call, fiber) => {
        const admission = new BreakerDecision(call.decision, readmit)
        const now = circuit.needsTime ? timers.now() : 0
        if (circuit.timesCalls) timers.stalls?.watchAttempt(now)
        // Only a probe acquires anything, so only its admission must wait until the clean-up is in place.
        const attempt =
          circuit.state(now) === "halfOpen"
            ? Effect.suspend(() => enter(admission, timers.now(), call, fiber))
            : enter(admission, now, call, fiber)
        return Effect.onExitPrimitive(attempt, (exit) => {
          admission.ended = true
          if (admission.generation < 0) return undefined
          let outcome: Outcome = "neutral"
          try {
            outcome = classify(exit, classifier, call, fiber)
          } finally {
            // The probe slot is released even if the classifier throws.
            if (outcome === "success" && call.deferred !== undefined) recordLater(admission, classifier, call, fiber)
            else record(admission, outcome, call)
          }
          return undefined
        })
      }
    }

    return {
      ...monitor.observable,
      ...fromStage<CircuitOpen>({
        wrap: (next, shared) => guard(next, inheritClassifier(options, shared)),
        classifier: options
      }),
      state: Effect.sync(() => circuit.state(timers.now())),
      forceOpen: Effect.sync(() => circuit.force("forcedOpen")),
      forceClosed: Effect.sync(() => circuit.force("forcedClosed")),
      reset: Effect.sync(() => circuit.reset()),
      reconfigure: makeReconfigure(breaker.options, options, (next) => circuit.reconfigure(resolve(next)))
    }
  }
)
