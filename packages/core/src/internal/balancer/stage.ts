import type * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { constVoid } from "effect/Function"
import type { Balanced } from "../../Balancer.ts"
import type { NoHealthyTarget } from "../../Errors.ts"
import type { Classifier, Outcome } from "../../Policy.ts"
import { remainingMillis } from "../deadline/context.ts"
import { type AnyEffect, type AnyExit, Call, type Handler } from "../pipeline/call.ts"
import { classify, failureOf, inheriting } from "../pipeline/classify.ts"
import { chain, fromStage, type Stage } from "../pipeline/stage.ts"
import type { AnyFiber } from "../runtime/fibers.ts"
import { CurrentPermit, Permit } from "../runtime/permits.ts"
import { annotate } from "../telemetry/monitor.ts"
import type { Timers } from "../time/timers.ts"
import type { OutlierDetector } from "./outlierDetector.ts"
import type { Chooser } from "./strategies.ts"
import type { TargetSet } from "./targetSet.ts"
import type { TargetState } from "./targetState.ts"

/** What the calls of one balancer share. */
export interface BalancerState<T> {
  readonly roster: TargetSet<T>
  readonly ejector: OutlierDetector<T>
  readonly chooser: Chooser<T>
  readonly timers: Timers
  readonly totals: { active: number; successes: number; failures: number }
  closed: boolean
  shouldFailOver: ((error: unknown) => boolean) | undefined
  /** Counts and reports a call that got no target. */
  readonly refuse: (fiber: AnyFiber) => NoHealthyTarget
}

/** One attempt's use of a target. It is a permit, so whatever retains the call's permits keeps the target loaded. */
class Lease<T> extends Permit {
  readonly member: TargetState<T>
  /** The target's ejections so far. What an attempt shows is out of date once there has been another. */
  readonly generation: number
  readonly startedAt: number | undefined
  /** The call's attempt before this one. */
  previous: Lease<T> | undefined
  /** Set by `judgeLater`: `awaited` until the attempt has succeeded, `due` from then, or a verdict that came first. */
  verdict: "awaited" | "due" | Outcome | undefined = undefined
  readonly network: BalancerState<T>

  constructor(
    network: BalancerState<T>,
    member: TargetState<T>,
    previous: Lease<T> | undefined,
    outer: Permit | undefined
  ) {
    super(outer, 1)
    this.member = member
    this.generation = member.conduct.ejections
    this.startedAt = network.ejector.timesAttempts ? network.timers.now() : undefined
    if (this.startedAt !== undefined) network.timers.stalls?.watchAttempt(this.startedAt)
    this.previous = previous
    this.network = network
    network.totals.active++
    member.load++
    member.attempts++
  }

  /** Whether its outcome bears on ejection. */
  get counts(): boolean {
    return (
      this.network.ejector.config !== undefined &&
      this.generation === this.member.conduct.ejections &&
      !this.member.removed
    )
  }

  protected onRelease(): void {
    this.member.load--
    this.network.totals.active--
  }
}

/** The root of a balanced call, which all of its attempts can reach. */
class BalancedCall<T> extends Call {
  latest: Lease<T> | undefined = undefined
  /** How long the attempt that succeeded took, if attempts are timed. */
  wonIn = Infinity
}

const beginCall: Stage = {
  wrap: (next) => (call, fiber) => next(new BalancedCall(call.work, call.options, call.results), fiber)
}

/** The best targets that a call has not tried. Once it has tried them all, it goes round again, ending with the last. */
const untried = <T>(usable: ReadonlyArray<TargetState<T>>, latest: Lease<T>): ReadonlyArray<TargetState<T>> => {
  const tried = new Set<TargetState<T>>()
  for (let lease: Lease<T> | undefined = latest; lease !== undefined; lease = lease.previous) tried.add(lease.member)
  let left = usable.filter((member) => !tried.has(member))
  if (left.length === 0) {
    latest.previous = undefined
    left = usable.filter((member) => member !== latest.member || usable.length === 1)
  }
  const well = left.filter((member) => member.state.status === "healthy")
  return well.length > 0 ? well : left
}

/** The targets that one attempt has failed over from, and its error if no other takes it. */
interface Failover<T> {
  readonly from: ReadonlyArray<TargetState<T>>
  readonly cause: Cause.Cause<unknown>
  readonly neutral: boolean
}

const choose = <T>(
  network: BalancerState<T>,
  latest: Lease<T> | undefined,
  failover: Failover<T> | undefined,
  fiber: AnyFiber
): TargetState<T> | undefined => {
  const { roster, ejector, chooser } = network
  if (ejector.nextReturn !== Infinity) ejector.advance(network.timers.now())
  const usable = failover === undefined ? roster.usable : roster.usable.filter((it) => !failover.from.includes(it))
  if (usable.length === 0 || network.closed) return undefined
  return latest === undefined
    ? chooser.first(roster.preferred, roster.even, fiber)
    : chooser.later(untried(usable, latest), fiber)
}

const count = <T>({ network, member, counts }: Lease<T>, outcome: Outcome, late: boolean): void => {
  const { ejector, timers, totals } = network
  const { conduct } = member
  if (outcome === "failure") {
    totals.failures++
    member.failures++
    if (counts && late) conduct.lateFailures++
    if (counts) ejector.failed(member, timers.now())
  } else if (outcome === "success") {
    totals.successes++
    member.successes++
    if (counts) conduct.consecutiveFailures = conduct.lateFailures = 0
    if (counts && conduct.onProbation) conduct.startHealthyPeriod(timers.now())
  }
}

/** Takes the judging of the innermost attempt out of the balancer's hands, if that attempt succeeds. */
export const deferOutcome = (fiber: AnyFiber): ((outcome: Outcome) => void) => {
  let permit = fiber.getRef(CurrentPermit)
  while (permit !== undefined && !(permit instanceof Lease)) permit = permit.outer
  if (permit === undefined) return constVoid
  const lease: Lease<unknown> = permit
  lease.verdict ??= "awaited"
  return (outcome) => {
    const { verdict } = lease
    if (verdict === "awaited" || verdict === "due") lease.verdict = outcome
    if (verdict === "due") count(lease, outcome, true)
  }
}

const record = <T>(
  network: BalancerState<T>,
  lease: Lease<T>,
  outcome: Outcome,
  exit: AnyExit,
  journey: BalancedCall<T>
) => {
  const { ejector, timers } = network
  const { member, startedAt, verdict } = lease
  if (outcome !== "success" || verdict === undefined) count(lease, outcome, false)
  else if (verdict === "awaited" || verdict === "due") {
    lease.verdict = "due"
    // The target has answered, so a run of failures to answer is over, however long the verdict takes.
    if (lease.counts) member.conduct.consecutiveFailures = member.conduct.lateFailures
  } else count(lease, verdict, true)
  if (outcome === "failure") return
  if (startedAt === undefined) return
  const now = timers.now()
  // Time that this process stood still says nothing of the target.
  if ((timers.stalls?.between(startedAt, now) ?? 0) > 0) return
  const took = now - startedAt
  // A slow target loses every hedge, and would never be timed. It took at least as long as it had run when it lost.
  const telling = outcome === "success" || (took > journey.wonIn && Exit.hasInterrupts(exit))
  if (outcome === "success") journey.wonIn = took
  if (lease.counts && telling) ejector.timed(member, took, now)
}

const pickTarget = <T>(network: BalancerState<T>, classifier: Classifier, next: Handler): Handler => {
  const onTarget = (call: Call, fiber: AnyFiber, failover?: Failover<T>): AnyEffect => {
    const context = fiber.context
    // `setOut` is the outermost stage of the same pipeline.
    const journey = call.root as BalancedCall<T>
    let lease: Lease<T> | undefined
    let outcome: Outcome | undefined
    const attempt = Effect.onExitPrimitive(
      Effect.suspend(() => {
        const member = choose(network, journey.latest, failover, fiber)
        if (member === undefined) {
          return failover === undefined ? Effect.fail(network.refuse(fiber)) : Effect.failCause(failover.cause)
        }
        journey.latest = lease = new Lease(network, member, journey.latest, fiber.getRef(CurrentPermit))
        fiber.setContext(Context.addUnsafe(context, CurrentPermit.key, lease))
        annotate(fiber, "balancer.target", member.id)
        return next(call, fiber)
      }),
      (exit) => {
        if (lease === undefined) return undefined
        fiber.setContext(context)
        lease.end(exit, call)
        outcome = classify(exit, classifier, call, fiber)
        record(network, lease, outcome, exit, journey)
        return undefined
      }
    )
    const { shouldFailOver } = network
    if (shouldFailOver === undefined) return attempt
    return Effect.catchCause(attempt, (cause) => {
      const failure = failureOf(cause)
      if (lease === undefined || failure === undefined || remainingMillis(fiber) === 0) return Effect.failCause(cause)
      if (!shouldFailOver(failure.error)) return Effect.failCause(cause)
      // The dependency has failed only if every target has, so a later failure does not replace a neutral error.
      const keepsEarlier = failover?.neutral === true && outcome === "failure"
      const error = keepsEarlier ? failover : { cause, neutral: outcome !== "failure" }
      return onTarget(call, fiber, { ...error, from: [...(failover?.from ?? []), lease.member] })
    })
  }
  return (call, fiber) => onTarget(call, fiber)
}

/** The balancer as the innermost stage under `outer`, whose own errors are `E`. */
export const route = <T, E>(
  network: BalancerState<T>,
  outer: ReadonlyArray<Stage>,
  hooks: Classifier
): Balanced<T, E> => {
  const last: Stage = {
    wrap: (next, shared) => pickTarget(network, inheriting(hooks, shared), next),
    classifier: hooks
  }
  const pipeline = fromStage<E | NoHealthyTarget>(chain([beginCall, ...outer, last]))
  // No stage comes between `arrive` and the work, so the innermost permit is this attempt's lease.
  const work = <A, E2, R>(use: (value: T) => Effect.Effect<A, E2, R>): Effect.Effect<A, E2, R> =>
    Effect.withFiber((fiber) => use((fiber.getRef(CurrentPermit) as Lease<T>).member.value))
  return {
    execute: (use) => pipeline.execute(work(use)),
    executeWith: (use, options) => pipeline.executeWith(work(use), options)
  }
}
