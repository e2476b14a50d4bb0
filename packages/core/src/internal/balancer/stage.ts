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
import { classify, failureOf, inheritClassifier } from "../pipeline/classify.ts"
import { chain, fromStage, type Stage } from "../pipeline/stage.ts"
import type { AnyFiber } from "../runtime/fibers.ts"
import { CurrentPermit, Permit } from "../runtime/permits.ts"
import { annotate } from "../telemetry/monitor.ts"
import type { Timers } from "../time/timers.ts"
import type { OutlierDetector } from "./outlierDetector.ts"
import type { TargetPicker } from "./strategies.ts"
import type { TargetSet, TargetState } from "./targetSet.ts"

/** What the calls of one balancer share. */
export interface BalancerState<T> {
  readonly targetSet: TargetSet<T>
  readonly detector: OutlierDetector<T>
  readonly picker: TargetPicker<T>
  readonly timers: Timers
  readonly totals: { active: number; successes: number; failures: number }
  closed: boolean
  shouldFailOver: ((error: unknown) => boolean) | undefined
  /** Counts and reports a call that got no target. */
  readonly reject: (fiber: AnyFiber) => NoHealthyTarget
}

/** One attempt's use of a target. It is a permit, so whatever retains the call's permits keeps the target loaded. */
class TargetPermit<T> extends Permit {
  readonly target: TargetState<T>
  /** The target's ejections so far. What an attempt shows is out of date once there has been another. */
  readonly generation: number
  readonly startedAt: number | undefined
  /** The call's attempt before this one. */
  previous: TargetPermit<T> | undefined
  /** Set by `judgeLater`: `awaited` until the attempt has succeeded, `due` from then, or a verdict that came first. */
  verdict: "awaited" | "due" | Outcome | undefined = undefined
  readonly state: BalancerState<T>

  constructor(
    state: BalancerState<T>,
    target: TargetState<T>,
    previous: TargetPermit<T> | undefined,
    outer: Permit | undefined
  ) {
    super(outer, 1)
    this.target = target
    this.generation = target.outlier.ejections
    this.startedAt = state.detector.timesAttempts ? state.timers.now() : undefined
    if (this.startedAt !== undefined) state.timers.stalls?.watchAttempt(this.startedAt)
    this.previous = previous
    this.state = state
    state.totals.active++
    target.load++
    target.attempts++
  }

  /** Whether its outcome bears on ejection. */
  get counts(): boolean {
    return (
      this.state.detector.config !== undefined &&
      this.generation === this.target.outlier.ejections &&
      !this.target.removed
    )
  }

  protected onRelease(): void {
    this.target.load--
    this.state.totals.active--
  }
}

/** The root of a balanced call, which all of its attempts can reach. */
class BalancedCall<T> extends Call {
  latest: TargetPermit<T> | undefined = undefined
  /** How long the attempt that succeeded took, if attempts are timed. */
  wonIn = Infinity
}

const beginCall: Stage = {
  wrap: (next) => (call, fiber) => next(new BalancedCall(call.work, call.options, call.results), fiber)
}

/** The best targets that a call has not tried. Once it has tried them all, it goes round again, ending with the last. */
const untried = <T>(usable: ReadonlyArray<TargetState<T>>, latest: TargetPermit<T>): ReadonlyArray<TargetState<T>> => {
  const tried = new Set<TargetState<T>>()
  for (let held: TargetPermit<T> | undefined = latest; held !== undefined; held = held.previous) tried.add(held.target)
  let left = usable.filter((target) => !tried.has(target))
  if (left.length === 0) {
    latest.previous = undefined
    left = usable.filter((target) => target !== latest.target || usable.length === 1)
  }
  const healthyTargets = left.filter((target) => target.state.status === "healthy")
  return healthyTargets.length > 0 ? healthyTargets : left
}

/** The targets that one attempt has failed over from, and its error if no other takes it. */
interface Failover<T> {
  readonly from: ReadonlyArray<TargetState<T>>
  readonly cause: Cause.Cause<unknown>
  readonly neutral: boolean
}

const choose = <T>(
  state: BalancerState<T>,
  latest: TargetPermit<T> | undefined,
  failover: Failover<T> | undefined,
  fiber: AnyFiber
): TargetState<T> | undefined => {
  const { targetSet, detector, picker } = state
  if (detector.nextReturn !== Infinity) detector.advance(state.timers.now())
  const usable =
    failover === undefined ? targetSet.usable : targetSet.usable.filter((it) => !failover.from.includes(it))
  if (usable.length === 0 || state.closed) return undefined
  return latest === undefined
    ? picker.first(targetSet.preferred, targetSet.equalWeights, fiber)
    : picker.later(untried(usable, latest), fiber)
}

const count = <T>({ state, target, counts }: TargetPermit<T>, outcome: Outcome, late: boolean): void => {
  const { detector, timers, totals } = state
  const { outlier } = target
  if (outcome === "failure") {
    totals.failures++
    target.failures++
    if (counts && late) outlier.lateFailures++
    if (counts) detector.failed(target, timers.now())
  } else if (outcome === "success") {
    totals.successes++
    target.successes++
    if (counts) outlier.consecutiveFailures = outlier.lateFailures = 0
    if (counts && outlier.onProbation) outlier.startHealthyPeriod(timers.now())
  }
}

/** Takes the judging of the innermost attempt out of the balancer's hands, if that attempt succeeds. */
export const deferOutcome = (fiber: AnyFiber): ((outcome: Outcome) => void) => {
  let permit = fiber.getRef(CurrentPermit)
  while (permit !== undefined && !(permit instanceof TargetPermit)) permit = permit.outer
  if (permit === undefined) return constVoid
  const held: TargetPermit<unknown> = permit
  held.verdict ??= "awaited"
  return (outcome) => {
    const { verdict } = held
    if (verdict === "awaited" || verdict === "due") held.verdict = outcome
    if (verdict === "due") count(held, outcome, true)
  }
}

const record = <T>(
  state: BalancerState<T>,
  held: TargetPermit<T>,
  outcome: Outcome,
  exit: AnyExit,
  root: BalancedCall<T>
) => {
  const { detector, timers } = state
  const { target, startedAt, verdict } = held
  if (outcome !== "success" || verdict === undefined) count(held, outcome, false)
  else if (verdict === "awaited" || verdict === "due") {
    held.verdict = "due"
    // The target has answered, so a run of failures to answer is over, however long the verdict takes.
    if (held.counts) target.outlier.consecutiveFailures = target.outlier.lateFailures
  } else count(held, verdict, true)
  if (outcome === "failure") return
  if (startedAt === undefined) return
  const now = timers.now()
  // Time that this process stood still says nothing of the target.
  if ((timers.stalls?.between(startedAt, now) ?? 0) > 0) return
  const took = now - startedAt
  // A slow target loses every hedge, and would never be timed. It took at least as long as it had run when it lost.
  const measurable = outcome === "success" || (took > root.wonIn && Exit.hasInterrupts(exit))
  if (outcome === "success") root.wonIn = took
  if (held.counts && measurable) detector.timed(target, took, now)
}

const pickTarget = <T>(state: BalancerState<T>, classifier: Classifier, next: Handler): Handler => {
  const onTarget = (call: Call, fiber: AnyFiber, failover?: Failover<T>): AnyEffect => {
    const context = fiber.context
    // `setOut` is the outermost stage of the same pipeline.
    const root = call.root as BalancedCall<T>
    let held: TargetPermit<T> | undefined
    let outcome: Outcome | undefined
    const attempt = Effect.onExitPrimitive(
      Effect.suspend(() => {
        const target = choose(state, root.latest, failover, fiber)
        if (target === undefined) {
          return failover === undefined ? Effect.fail(state.reject(fiber)) : Effect.failCause(failover.cause)
        }
        root.latest = held = new TargetPermit(state, target, root.latest, fiber.getRef(CurrentPermit))
        fiber.setContext(Context.addUnsafe(context, CurrentPermit.key, held))
        annotate(fiber, "balancer.target", target.id)
        return next(call, fiber)
      }),
      (exit) => {
        if (held === undefined) return undefined
        fiber.setContext(context)
        held.end(exit, call)
        outcome = classify(exit, classifier, call, fiber)
        record(state, held, outcome, exit, root)
        return undefined
      }
    )
    const { shouldFailOver } = state
    if (shouldFailOver === undefined) return attempt
    return Effect.catchCause(attempt, (cause) => {
      const failure = failureOf(cause)
      if (held === undefined || failure === undefined || remainingMillis(fiber) === 0) return Effect.failCause(cause)
      if (!shouldFailOver(failure.error)) return Effect.failCause(cause)
      // The dependency has failed only if every target has, so a later failure does not replace a neutral error.
      const keepsEarlier = failover?.neutral === true && outcome === "failure"
      const error = keepsEarlier ? failover : { cause, neutral: outcome !== "failure" }
      return onTarget(call, fiber, { ...error, from: [...(failover?.from ?? []), held.target] })
    })
  }
  return (call, fiber) => onTarget(call, fiber)
}

/** The balancer as the innermost stage under `outer`, whose own errors are `E`. */
export const makeBalanced = <T, E>(
  state: BalancerState<T>,
  outer: ReadonlyArray<Stage>,
  hooks: Classifier
): Balanced<T, E> => {
  const last: Stage = {
    wrap: (next, shared) => pickTarget(state, inheritClassifier(hooks, shared), next),
    classifier: hooks
  }
  const pipeline = fromStage<E | NoHealthyTarget>(chain([beginCall, ...outer, last]))
  // No stage comes between `arrive` and the work, so the innermost permit is this attempt's lease.
  const work = <A, E2, R>(use: (value: T) => Effect.Effect<A, E2, R>): Effect.Effect<A, E2, R> =>
    Effect.withFiber((fiber) => use((fiber.getRef(CurrentPermit) as TargetPermit<T>).target.value))
  return {
    execute: (use) => pipeline.execute(work(use)),
    executeWith: (use, options) => pipeline.executeWith(work(use), options)
  }
}
