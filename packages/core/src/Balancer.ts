/** Spreads calls over several resources by their health, and takes outliers out of use for a time. */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { type InvalidOptions, NoHealthyTarget } from "./Errors.ts"
import { Checks } from "./internal/balancer/healthChecks.ts"
import { type EjectionReason, OutlierDetector } from "./internal/balancer/outlierDetector.ts"
import type { TargetStats } from "./internal/balancer/targetState.ts"
import { type Candidate, type Options, schemasOf, type Target, type Tuning } from "./internal/balancer/options.ts"
import { TargetSet } from "./internal/balancer/targetSet.ts"
import { type Balanced, deferOutcome, type BalancerState, route } from "./internal/balancer/stage.ts"
import { type BalancerSettings, resolveEjection, type Strategy } from "./internal/balancer/settings.ts"
import { Chooser } from "./internal/balancer/strategies.ts"
import { makePolicyError } from "./internal/pipeline/localErrors.ts"
import { makeHost } from "./internal/health/poller.ts"
import { type State, unhealthy } from "./internal/health/state.ts"
import { type Reconfigure, makeReconfigure, validate } from "./internal/options/validate.ts"
import type { Outcome } from "./internal/pipeline/hooks.ts"
import { type Policy, toStage } from "./internal/pipeline/stage.ts"
import type { EventBase } from "./internal/telemetry/hub.ts"
import { counter, gauge, type MetricSpec } from "./internal/telemetry/metrics.ts"
import { annotateError, makeMonitor, type Observable } from "./internal/telemetry/monitor.ts"
import { formatMillis } from "./internal/time/duration.ts"

export type { Balanced, Candidate, Options, Strategy, Target, TargetStats }

/** The settings of a balancer, which `reconfigure` can change. */
export interface Settings extends BalancerSettings {}

/** The figures of a balancer at one instant. */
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

/** Spreads calls over the targets that are healthy. */
export interface Balancer<T> extends Balanced<T>, Observable<Stats, Event> {
  /**
   * The balancer as the innermost stage of a stack or any other policy. That policy's timeout then counts against the
   * target that hung, and its retries and hedges go to targets that the call has not tried. Make it once, and keep it.
   */
  readonly through: <E>(policy: Policy<E>) => Balanced<T, E>
  /** Replaces the targets. One whose id stays keeps its state; calls running on one that goes are left to finish. */
  readonly setTargets: (targets: ReadonlyArray<Target<T>>) => Effect.Effect<void, InvalidOptions>
  /** Healthy if every target is, unhealthy if none can take a call, and otherwise degraded. It suits `addDerived`. */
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

const refusal = <T>(policy: string, { closed, roster, ejector, timers }: BalancerState<T>): NoHealthyTarget => {
  const because = (text: string) => ({ policy, message: `Balancer "${policy}" ${text}.` })
  const refuse = (text: string) => makePolicyError(NoHealthyTarget, because(text))
  if (closed) return refuse("is closed. Keep the scope that made it open for as long as it is used")
  if (roster.usable.length > 0) return refuse("has no target for this call, because its pick chose none")
  if (!roster.members.some(({ weight }) => weight > 0))
    return refuse("has no target. Give it one with a weight above 0")
  const wait = ejector.nextReturn === Infinity ? Infinity : Math.max(0, ejector.returnsIn(timers.now()))
  if (wait === Infinity) return refuse("has no target that passes its health check. Try again later")
  const text = `has ejected every target that it could use. Try again in ${formatMillis(wait)}`
  return makePolicyError(NoHealthyTarget, { ...because(text), retryAfter: Duration.millis(wait) })
}

/** Makes a balancer. Closing the scope stops its health checks, and later calls are refused. */
export const make: <T, R = never>(
  options: Options<T, R>
) => Effect.Effect<Balancer<T>, InvalidOptions, R | Scope.Scope> = Effect.fnUntraced(function* <T, R>(
  input: Options<T, R>
) {
  const schemas = schemasOf<T>()
  const { targets, ...options } = yield* validate(schemas.options, input)
  const { name } = options
  let tuning: Tuning<T> = options
  const host = yield* makeHost
  const { timers } = host
  const totals = { active: 0, successes: 0, failures: 0, rejected: 0, ejections: 0 }

  const roster = new TargetSet<T>()
  const ejector = new OutlierDetector(roster, {
    ejected(target, reason, millis) {
      totals.ejections++
      monitor.emit?.({ _tag: "TargetEjected", target, reason, duration: Duration.millis(millis) })
    },
    returned: (target) => monitor.emit?.({ _tag: "TargetReturned", target })
  })
  const checks = new Checks<T>(name, host, (member, from) => {
    monitor.emit?.({ _tag: "TargetHealthChanged", target: member.id, from, to: member.state })
    ejector.review()
  })
  const network: BalancerState<T> = {
    roster,
    ejector,
    chooser: new Chooser(),
    timers,
    totals,
    closed: false,
    shouldFailOver: undefined,
    refuse(fiber) {
      totals.rejected++
      const error = refusal(name, network)
      monitor.emit?.({ _tag: "Rejected", error })
      return annotateError(fiber, error)
    }
  }

  const current = (): TargetSet<T> => {
    ejector.advance(timers.now())
    return roster
  }
  const stats = (): Stats => ({ ...totals, targets: current().members.map((member) => member.stats()) })
  const monitor = yield* makeMonitor<Stats, Event>({ kind: "balancer", name, stats }, metrics)

  const apply = (): void => {
    network.chooser.strategy = tuning.pick ?? tuning.strategy
    network.shouldFailOver = tuning.shouldFailOver
    ejector.configure(tuning.ejection && resolveEjection(tuning.ejection))
    const pollers = checks.update(roster.members, network.closed ? {} : tuning)
    ejector.review()
    for (const poller of pollers) poller.start()
  }
  const replace = (next: ReadonlyArray<Target<T>>): void => {
    roster.replace(next)
    apply()
  }
  yield* Effect.addFinalizer(() =>
    Effect.sync(() => {
      network.closed = true
      apply()
    })
  )
  replace(targets)

  return {
    ...monitor.observable,
    ...route<T, never>(network, [], options),
    through: <E>(policy: Policy<E>) => route<T, E>(network, [toStage(policy)], options),
    setTargets: (next: ReadonlyArray<Target<T>>) =>
      Effect.map(validate(schemas.targets, { name, targets: next }), (valid) => replace(valid.targets)),
    health: Effect.sync(() => (network.closed ? unhealthy("The balancer is closed.") : current().state())),
    reconfigure: makeReconfigure(schemas.named, options, (next) => {
      tuning = next
      apply()
    })
  }
})

/**
 * Use it inside `execute` when the result is a stream or a body that can still break. If the attempt succeeds, its
 * target is judged only when the function that this gives is first called. Other policies judge the attempt as usual.
 */
export const judgeLater: Effect.Effect<(outcome: Outcome) => void> = Effect.withFiberSucceed(deferOutcome)
