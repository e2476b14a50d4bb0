/** The balancer as a stage: it picks a target for each attempt, and records the attempt's outcome against it. */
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
import { passCall } from "../pipeline/decisions.ts"
import { DeferredOutcome } from "../pipeline/deferredOutcome.ts"
import { chain, fromStage, type Stage } from "../pipeline/stage.ts"
import type { AnyFiber } from "../runtime/fibers.ts"
import { CurrentPermit, Permit } from "../runtime/permits.ts"
import { annotate } from "../telemetry/monitor.ts"
import type { Timers } from "../time/timers.ts"
import type { OutlierDetector } from "./outlierDetector.ts"
import type { TargetPicker } from "./strategies.ts"
import { preferHealthy, type TargetSet, type TargetState } from "./targetSet.ts"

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

/** One attempt's use of a target. As a permit, it keeps the target loaded for as long as the call's permits are retained. */
class TargetPermit<T> extends Permit {
  readonly state: BalancerState<T>
  readonly target: TargetState<T>
  readonly call: Call
  /** The target's count of ejections when the attempt began. Another ejection makes the attempt's outcome stale. */
  readonly generation: number
  readonly startedAt: number | undefined
  /** The permit of the call's attempt before this one. */
  previous: TargetPermit<T> | undefined
  /** An outcome that is deferred for the balancer alone. */
  deferred: DeferredOutcome | undefined = undefined

  constructor(state: BalancerState<T>, target: TargetState<T>, call: Call, previous?: TargetPermit<T>, outer?: Permit) {
    super(outer, 1)
    this.state = state
    this.target = target
    this.call = call
    this.generation = target.outlier.ejections
    this.startedAt = state.detector.timesAttempts ? state.timers.now() : undefined
    if (this.startedAt !== undefined) state.timers.stalls?.watchAttempt(this.startedAt)
    this.previous = previous
    state.totals.active++
    target.load++
    target.attempts++
  }

  /** Whether the attempt's outcome and latency count towards ejecting the target. */
  get affectsEjection(): boolean {
    const { state, target } = this
    return state.detector.config !== undefined && this.generation === target.outlier.ejections && !target.removed
  }

  record(outcome: Outcome, wasDeferred: boolean): void {
    const { state, target, affectsEjection } = this
    const { outlier } = target
    if (outcome === "failure") {
      state.totals.failures++
      target.failures++
      if (affectsEjection && wasDeferred) outlier.deferredFailures++
      if (affectsEjection) state.detector.recordFailure(target, state.timers.now())
    } else if (outcome === "success") {
      state.totals.successes++
      target.successes++
      if (affectsEjection) outlier.consecutiveFailures = outlier.deferredFailures = 0
      if (affectsEjection && outlier.onProbation) outlier.startHealthyPeriod(state.timers.now())
    }
  }

  recordLater(deferred: DeferredOutcome, classifier: Classifier, fiber: AnyFiber): void {
    const { outlier } = this.target
    // The target has responded, which ends a streak of failures to respond, however late the outcome is settled.
    if (!deferred.settled && this.affectsEjection) outlier.consecutiveFailures = outlier.deferredFailures
    deferred.onOutcome(classifier, this.call, fiber, (outcome) => this.record(outcome, true))
  }

  recordLatency(outcome: Outcome, exit: AnyExit, root: BalancedCall<T>): void {
    const { startedAt } = this
    if (outcome === "failure" || startedAt === undefined) return
    const { detector, timers } = this.state
    const now = timers.now()
    // Time in which this process was stalled says nothing about the target.
    if ((timers.stalls?.between(startedAt, now) ?? 0) > 0) return
    const took = now - startedAt
    // A slow target loses every hedge, and would never be timed. Its latency is at least the time that it ran for.
    const lostHedge = took > root.winnerLatency && Exit.hasInterrupts(exit)
    if (outcome === "success") root.winnerLatency = took
    if (this.affectsEjection && (outcome === "success" || lostHedge)) detector.recordLatency(this.target, took, now)
  }

  protected onRelease(): void {
    this.target.load--
    this.state.totals.active--
  }
}

/** Defers the outcome of the fiber's innermost balanced attempt, for the balancer only. It returns the settle function. */
export const deferTargetOutcome = (fiber: AnyFiber): ((outcome: Outcome) => void) => {
  let permit = fiber.getRef(CurrentPermit)
  while (permit !== undefined && !(permit instanceof TargetPermit)) permit = permit.outer
  if (permit === undefined) return constVoid
  const deferred = (permit.deferred ??= new DeferredOutcome())
  return (outcome) => deferred.settle(outcome)
}

/** The root of a balanced call, which all of its attempts share. */
class BalancedCall<T> extends Call {
  latest: TargetPermit<T> | undefined = undefined
  /** How long the attempt that succeeded took, if attempts are timed. */
  winnerLatency = Infinity
}

const beginCall: Stage = {
  wrap: (next) => (call, fiber) => {
    const root = new BalancedCall(call.work, call.options, call.results)
    root.returnsTo(call)
    return next(root, fiber)
  }
}

/** The best targets that a call has not tried. Once it has tried them all it starts over, but avoids the latest. */
const untried = <T>(usable: ReadonlyArray<TargetState<T>>, latest: TargetPermit<T>): ReadonlyArray<TargetState<T>> => {
  const tried = new Set<TargetState<T>>()
  for (let permit: typeof latest.previous = latest; permit; permit = permit.previous) tried.add(permit.target)
  let left = usable.filter((target) => !tried.has(target))
  if (left.length === 0) {
    latest.previous = undefined
    left = usable.filter((target) => target !== latest.target || usable.length === 1)
  }
  return preferHealthy(left)
}

/** The targets that one attempt has failed over from, and the attempt's error if no target is left. */
interface Failover<T> {
  readonly from: ReadonlyArray<TargetState<T>>
  readonly cause: Cause.Cause<unknown>
  readonly neutral: boolean
}

const choose = <T>(
  { targetSet, detector, picker, timers, closed }: BalancerState<T>,
  latest: TargetPermit<T> | undefined,
  failover: Failover<T> | undefined,
  fiber: AnyFiber
): TargetState<T> | undefined => {
  if (detector.nextReturn !== Infinity) detector.advance(timers.now())
  const usable =
    failover === undefined ? targetSet.usable : targetSet.usable.filter((it) => !failover.from.includes(it))
  if (usable.length === 0 || closed) return undefined
  return latest === undefined
    ? picker.first(targetSet.preferred, targetSet.equalWeights, fiber)
    : picker.later(untried(usable, latest), fiber)
}

const pickTarget = <T>(state: BalancerState<T>, classifier: Classifier, next: Handler): Handler => {
  const runOnTarget = (call: Call, fiber: AnyFiber, failover?: Failover<T>): AnyEffect => {
    const context = fiber.context
    // `beginCall` is the outermost stage of the same pipeline.
    const root = call.root as BalancedCall<T>
    let permit: TargetPermit<T> | undefined
    let outcome: Outcome | undefined
    const attempt = Effect.onExitPrimitive(
      Effect.suspend(() => {
        const target = choose(state, root.latest, failover, fiber)
        if (target === undefined) {
          return failover === undefined ? Effect.fail(state.reject(fiber)) : Effect.failCause(failover.cause)
        }
        root.latest = permit = new TargetPermit(state, target, call, root.latest, fiber.getRef(CurrentPermit))
        fiber.setContext(Context.addUnsafe(context, CurrentPermit.key, permit))
        annotate(fiber, "balancer.target", target.id)
        return next(call, fiber)
      }),
      (exit) => {
        if (permit === undefined) return undefined
        fiber.setContext(context)
        permit.end(exit, call)
        outcome = classify(exit, classifier, call, fiber)
        const deferred = outcome === "success" ? (permit.deferred ?? call.deferred) : undefined
        if (deferred === undefined) permit.record(outcome, false)
        else permit.recordLater(deferred, classifier, fiber)
        permit.recordLatency(outcome, exit, root)
        return undefined
      }
    )
    const { shouldFailOver } = state
    if (shouldFailOver === undefined) return attempt
    return Effect.catchCause(attempt, (cause) => {
      const failure = failureOf(cause)
      if (permit === undefined || failure === undefined || remainingMillis(fiber) === 0) return Effect.failCause(cause)
      if (!shouldFailOver(failure.error)) return Effect.failCause(cause)
      // The dependency has failed only if every target has, so a later failure does not replace a neutral error.
      const keepsEarlier = failover?.neutral === true && outcome === "failure"
      const error = keepsEarlier ? failover : { cause, neutral: outcome !== "failure" }
      return runOnTarget(call, fiber, { ...error, from: [...(failover?.from ?? []), permit.target] })
    })
  }
  return (call, fiber) => runOnTarget(call, fiber)
}

/** Makes the balancer the innermost stage under the stages `outer`, whose own errors are `E`. */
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
  const work = <A, E2, R>(use: (value: T) => Effect.Effect<A, E2, R>): Effect.Effect<A, E2, R> =>
    Effect.withFiber((fiber) => {
      // No stage comes between `pickTarget` and the work, so the innermost permit is this attempt's.
      const { target, call } = fiber.getRef(CurrentPermit) as TargetPermit<T>
      return passCall(use(target.value), call)
    })
  return {
    execute: (use) => pipeline.execute(work(use)),
    executeWith: (use, options) => pipeline.executeWith(work(use), options)
  }
}
