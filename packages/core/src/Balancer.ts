/**
 * Spreads calls over several targets by their health, and ejects outliers for a time.
 *
 * **Example**
 *
 * ```ts
 * import { Balancer } from "@seawall/core"
 * import { Effect } from "effect"
 *
 * declare const query: (url: string) => Effect.Effect<string, Error>
 *
 * const program = Effect.gen(function* () {
 *   const targets = ["http://db-1", "http://db-2"].map((url) => ({ id: url, value: url }))
 *   const balancer = yield* Balancer.make({ name: "replicas", targets, ejection: {} })
 *   return yield* balancer.execute(query)
 * })
 * ```
 */
import type * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { type InvalidOptions, NoHealthyTarget } from "./Errors.ts"
import type { CheckResult, State, Status } from "./Health.ts"
import { HealthChecks } from "./internal/balancer/healthChecks.ts"
import { type EjectionReason, OutlierDetector } from "./internal/balancer/outlierDetector.ts"
import { resolveEjection, schemasOf } from "./internal/balancer/settings.ts"
import { type BalancerState, deferTargetOutcome, makeBalanced } from "./internal/balancer/stage.ts"
import { TargetPicker } from "./internal/balancer/strategies.ts"
import { TargetSet } from "./internal/balancer/targetSet.ts"
import { makeCheckRuntime, type PollSettings } from "./internal/health/poller.ts"
import { unhealthy } from "./internal/health/state.ts"
import { makeReconfigure, type Reconfigure, validate } from "./internal/options/validate.ts"
import { makePolicyError } from "./internal/pipeline/localErrors.ts"
import { type Classified, toStage } from "./internal/pipeline/stage.ts"
import type { EventBase } from "./internal/telemetry/hub.ts"
import { counter, gauge, type MetricSpec } from "./internal/telemetry/metrics.ts"
import { annotateError, makeMonitor, type Observable } from "./internal/telemetry/monitor.ts"
import { type DurationInput, formatMillis } from "./internal/time/duration.ts"
import type { CallOptions, Classifier, Outcome, Policy } from "./Policy.ts"

/** One resource to pick among. */
export interface Target<T> {
  /** Unique in its balancer. It shows in stats, events and spans, and keeps the target's state across `setTargets`. */
  readonly id: string
  readonly value: T
  /** The target's share of the calls, as a whole number. Default: 1. A target with 0 gets no new calls. */
  readonly weight?: number | undefined
}

/** A target that a custom strategy may pick. */
export interface Candidate<T> {
  readonly id: string
  readonly value: T
  readonly weight: number
  /** The attempts that it is running. */
  readonly load: number
}

/** How a target is picked for each attempt. */
export type Strategy = "firstAvailable" | "roundRobin" | "weighted" | "random" | "leastLoaded"

/** When a target is ejected because of its calls' failures or latency, and for how long. */
interface EjectionSettings {
  /** Ejects after this many failures in a row. Default: 5. */
  readonly failureThreshold?: number | undefined
  /** Ejects a target that is more than this many times slower than its peers. By default latency is ignored. */
  readonly latencyFactor?: number | undefined
  /** A target that is no slower than this is never ejected for latency. Default: 10 milliseconds. */
  readonly minLatency?: DurationInput | undefined
  /** How often latencies are compared. Default: 10 seconds. */
  readonly interval?: DurationInput | undefined
  /** How many calls a target needs to take part in a comparison. Default: 5. */
  readonly minimumCalls?: number | undefined
  /** The duration of a first ejection. Default: 30 seconds. */
  readonly duration?: DurationInput | undefined
  /** Multiplies the duration after each ejection, and divides it for each healthy `duration`. Default: 2. */
  readonly multiplier?: number | undefined
  /** The longest ejection. Default: ten times `duration`. */
  readonly maxDuration?: DurationInput | undefined
  /** The most that can be ejected at once, as a share of the targets that could take calls. Default: 0.5. */
  readonly maxShare?: number | undefined
}

/** The settings of a balancer, which `reconfigure` can change. */
export interface Settings {
  /** How a target is picked. Default: `roundRobin` while all weights are equal, and otherwise `weighted`. */
  readonly strategy?: Strategy | undefined
  /** How each target is polled with `check`. */
  readonly healthCheck?: PollSettings | undefined
  /** Turns outlier ejection on. `{}` selects the defaults. */
  readonly ejection?: EjectionSettings | undefined
}

/** Returns one of `candidates`, which is never empty, or undefined to reject the call. `context` is the caller's. */
type Picker<T> = (candidates: ReadonlyArray<Candidate<T>>, context: Context.Context<never>) => Candidate<T> | undefined

/** Everything that `reconfigure` can change. */
interface Tuning<T, R = never> extends Settings {
  /** A custom strategy, in place of `strategy`. */
  readonly pick?: Picker<T> | undefined
  /**
   * Turns active health checks on. The effect is one run of a target's check, as for `Health`. A run that returns
   * `"neutral"` does not count for or against the target.
   */
  readonly check?: ((value: T) => Effect.Effect<CheckResult | "neutral", unknown, R | Scope.Scope>) | undefined
  /**
   * Turns failover on. It returns whether an error shows that the target never got the call, as a refused connection
   * does. Such a call goes to another target at once, and the policies around the balancer see one attempt.
   */
  readonly shouldFailOver?: ((error: unknown) => boolean) | undefined
}

/** What `make` takes: a name, the targets, the settings and any hooks. */
export interface Options<T, R = never> extends Tuning<NoInfer<T>, R>, Classifier {
  readonly name: string
  readonly targets: ReadonlyArray<Target<T>>
}

/** One target at one instant. */
export interface TargetStats {
  readonly id: string
  readonly weight: number
  readonly status: Status | "ejected"
  /** The reason from the target's health check, if the target is not `healthy`. */
  readonly reason: string | undefined
  /** The attempts that it is running. */
  readonly load: number
  /** Totals since the target was added. A neutral attempt is neither a success nor a failure. */
  readonly attempts: number
  readonly successes: number
  readonly failures: number
  readonly ejections: number
}

/** The stats of a balancer at one instant. */
export interface Stats {
  /** Attempts running, including those on targets that have since been removed. */
  readonly active: number
  /** Totals since the balancer was made. */
  readonly successes: number
  readonly failures: number
  readonly rejected: number
  readonly ejections: number
  readonly targets: ReadonlyArray<TargetStats>
}

/** What the `events` of a balancer report. */
export type Event = EventBase &
  (
    | { readonly _tag: "TargetHealthChanged"; readonly target: string; readonly from: State; readonly to: State }
    | {
        readonly _tag: "TargetEjected"
        readonly target: string
        readonly reason: EjectionReason
        readonly duration: Duration.Duration
      }
    | { readonly _tag: "TargetReturned"; readonly target: string }
    | { readonly _tag: "Rejected"; readonly error: NoHealthyTarget }
  )

/** Runs calls on a target of type `T`, and adds `NoHealthyTarget` and the errors `E`. */
export interface Balanced<out T, out E = never> {
  /** Picks a target for each attempt, and runs `use` with its value. */
  readonly execute: <A, E2, R>(
    use: (value: T) => Effect.Effect<A, E2, R>
  ) => Effect.Effect<A, E2 | E | NoHealthyTarget, R>
  /** `execute` with options for one call. */
  readonly executeWith: <A, E2, R>(
    use: (value: T) => Effect.Effect<A, E2, R>,
    options: CallOptions<A, E2 | Classified<E>>
  ) => Effect.Effect<A, E2 | E | NoHealthyTarget, R>
}

/** Spreads calls over the targets that are healthy. */
export interface Balancer<T> extends Balanced<T>, Observable<Stats, Event> {
  /**
   * The balancer as the innermost stage of a stack or any other policy. That policy's timeout then counts against the
   * target that hung, and its retries and hedges go to targets that the call has not tried. Make it once, and keep it.
   */
  readonly through: <E>(policy: Policy<E>) => Balanced<T, E>
  /** Replaces the targets. A target whose id stays keeps its state. Calls on a removed target are left to finish. */
  readonly setTargets: (targets: ReadonlyArray<Target<T>>) => Effect.Effect<void, InvalidOptions>
  /** Healthy if every target is, unhealthy if none can take a call, and otherwise degraded. For `addDerived`. */
  readonly health: Effect.Effect<State>
  /** Targets keep their health and their ejections. A nested option such as `ejection` is replaced whole. */
  readonly reconfigure: Reconfigure<Tuning<T>>
}

const targetsThatAre = (status: TargetStats["status"]): MetricSpec<Stats> =>
  gauge(
    "balancer_targets",
    "Targets with each status",
    (stats) => stats.targets.filter((target) => target.status === status).length,
    { status }
  )

const attempts = (outcome: string, read: (stats: Stats) => number) =>
  counter("balancer_attempts_total", "Attempts by outcome", read, { outcome })

const metrics: ReadonlyArray<MetricSpec<Stats>> = [
  ...(["healthy", "degraded", "unhealthy", "ejected"] as const).map(targetsThatAre),
  gauge("balancer_active", "Attempts running", (stats) => stats.active),
  attempts("success", (stats) => stats.successes),
  attempts("failure", (stats) => stats.failures),
  attempts("rejected", (stats) => stats.rejected),
  counter("balancer_ejections_total", "Times that a target was ejected", (stats) => stats.ejections)
]

const rejectionError = <T>(
  policy: string,
  { closed, targetSet, detector, timers }: BalancerState<T>
): NoHealthyTarget => {
  const because = (text: string) => ({ policy, message: `Balancer "${policy}" ${text}.` })
  const reject = (text: string) => makePolicyError(NoHealthyTarget, because(text))
  if (closed) return reject("is closed. Keep the scope that made it open for as long as it is used")
  if (targetSet.usable.length > 0) return reject("has no target for this call, because its pick chose none")
  if (!targetSet.targets.some(({ weight }) => weight > 0))
    return reject("has no target. Give it one with a weight above 0")
  const wait = detector.nextReturn === Infinity ? Infinity : Math.max(0, detector.returnsIn(timers.now()))
  if (wait === Infinity) return reject("has no target that passes its health check. Try again later")
  const text = `has ejected every target that it could use. Try again in ${formatMillis(wait)}`
  return makePolicyError(NoHealthyTarget, { ...because(text), retryAfter: Duration.millis(wait) })
}

/** Makes a balancer. Closing the scope stops its health checks, and later calls are rejected. */
export const make: <T, R = never>(
  options: Options<T, R>
) => Effect.Effect<Balancer<T>, InvalidOptions, R | Scope.Scope> = Effect.fnUntraced(function* <T, R>(
  input: Options<T, R>
) {
  const schemas = schemasOf<T>()
  const { targets, ...options } = yield* validate(schemas.options, input)
  const { name } = options
  let tuning: Tuning<T> = options
  const runtime = yield* makeCheckRuntime
  const { timers } = runtime
  const totals = { active: 0, successes: 0, failures: 0, rejected: 0, ejections: 0 }

  const targetSet = new TargetSet<T>()
  const detector = new OutlierDetector(targetSet, {
    ejected(id, reason, millis) {
      totals.ejections++
      monitor.emit?.({ _tag: "TargetEjected", target: id, reason, duration: Duration.millis(millis) })
    },
    returned: (id) => monitor.emit?.({ _tag: "TargetReturned", target: id })
  })
  const checks = new HealthChecks<T>(name, runtime, (target, from) => {
    monitor.emit?.({ _tag: "TargetHealthChanged", target: target.id, from, to: target.state })
    detector.review()
  })
  const state: BalancerState<T> = {
    targetSet,
    detector,
    picker: new TargetPicker(),
    timers,
    totals,
    closed: false,
    shouldFailOver: undefined,
    reject(fiber) {
      totals.rejected++
      const error = rejectionError(name, state)
      monitor.emit?.({ _tag: "Rejected", error })
      return annotateError(fiber, error)
    }
  }

  const current = (): TargetSet<T> => {
    detector.advance(timers.now())
    return targetSet
  }
  const stats = (): Stats => ({ ...totals, targets: current().targets.map((target) => target.stats()) })
  const monitor = yield* makeMonitor<Stats, Event>({ kind: "balancer", name, stats }, metrics)

  const apply = (): void => {
    state.picker.strategy = tuning.pick ?? tuning.strategy
    state.shouldFailOver = tuning.shouldFailOver
    detector.configure(tuning.ejection && resolveEjection(tuning.ejection))
    const pollers = checks.update(targetSet.targets, state.closed ? {} : tuning)
    detector.review()
    for (const poller of pollers) poller.start()
  }
  const replace = (next: ReadonlyArray<Target<T>>): void => {
    targetSet.replace(next)
    apply()
  }
  yield* Effect.addFinalizer(() =>
    Effect.sync(() => {
      state.closed = true
      apply()
    })
  )
  replace(targets)

  return {
    ...monitor.observable,
    ...makeBalanced<T, never>(state, [], options),
    through: <E>(policy: Policy<E>) => makeBalanced<T, E>(state, [toStage(policy)], options),
    setTargets: (next: ReadonlyArray<Target<T>>) =>
      Effect.map(validate(schemas.targets, { name, targets: next }), (valid) => replace(valid.targets)),
    health: Effect.sync(() => (state.closed ? unhealthy("The balancer is closed.") : current().state())),
    reconfigure: makeReconfigure(schemas.named, options, (next) => {
      tuning = next
      apply()
    })
  }
})

/**
 * Defers the outcome that the balancer records for the running attempt. Use it inside `execute` when the result is a
 * stream or a body that can still fail. If the attempt succeeds, nothing is recorded for its target until the returned
 * function is first called. Other policies record the attempt as usual.
 */
export const judgeLater: Effect.Effect<(outcome: Outcome) => void> = Effect.withFiberSucceed(deferTargetOutcome)
