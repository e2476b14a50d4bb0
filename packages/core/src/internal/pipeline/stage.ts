/** Stages, which are the internal form of policies, and the conversions between the two. */
import * as Effect from "effect/Effect"
import { dual } from "effect/Function"
import * as Struct from "effect/Struct"
import type { ResilienceError } from "../../Errors.ts"
import type { CallOptions, Classifier, Hooks, Policy, Tunable } from "../../Policy.ts"
import { interruptBeforeStart, remainingMillis } from "../deadline/context.ts"
import type { AnyFiber } from "../runtime/fibers.ts"
import { type AnyEffect, Call, type Handler } from "./call.ts"
import { inheritClassifier } from "./classify.ts"
import { afterWait, isNestable, needsRecheck, nestable, startWork } from "./decisions.ts"
import { ResultTracker } from "./resultTracker.ts"

/** Those of a policy's errors `E` that hooks classify like the call's own: `InjectedFault`, or a custom policy's. */
export type Classified<E> = Exclude<E, ResilienceError>

/** `execute` with options for one call, for an effect that also needs the services `R0`. */
export interface ExecuteWith<out E, out R0 = never> {
  <A, E2>(
    options: CallOptions<A, E2 | Classified<E>>
  ): <R>(self: Effect.Effect<A, E2, R>) => Effect.Effect<A, E | E2, R | R0>
  <A, E2, R>(
    self: Effect.Effect<A, E2, R>,
    options: CallOptions<NoInfer<A>, NoInfer<E2> | Classified<E>>
  ): Effect.Effect<A, E | E2, R | R0>
}

/** A policy as a step of a pipeline. Chained stages share one `Call`, and so one classification and one deadline. */
export interface Stage {
  /** `shared` is the classifier of the composition that the stage is in. */
  readonly wrap: (next: Handler, shared?: Classifier) => Handler
  readonly release?: Hooks["release"]
  /** The stage's own classifier, which the stages beside it use if they have none. */
  readonly classifier?: Classifier | undefined
}

// The stage is stored on the `execute` function, so that a copy of a policy with another `execute` is run as written. A
// `WeakMap` would make every short-lived policy, such as one for a key, slow to make and to collect.
const StageKey: unique symbol = Symbol("seawall/Stage")

interface Staged {
  readonly [StageKey]?: Stage
}

/** The innermost handler of every pipeline. */
const runWork: Handler = (call, fiber) => {
  if (remainingMillis(fiber) === 0) {
    call.waiting = true
    return interruptBeforeStart(fiber)
  }
  if (needsRecheck(call) && !isNestable(call.work)) return afterWait(runWork, call, fiber)
  call.waiting = false
  const results = call.results
  const work = startWork(call.work, fiber, call)
  return results === undefined ? work : Effect.onExitPrimitive(work, (exit) => results.produced(exit))
}

const noOptions: CallOptions = {}

/** Makes a policy from a stage whose own errors are `E`. */
export const fromStage = <E>(stage: Stage): Tunable<E> => {
  const handler = stage.wrap(runWork)
  const executeWith = (work: AnyEffect, options: CallOptions): AnyEffect => {
    const run = (fiber: AnyFiber, outer?: Call): AnyEffect => {
      const release = options.release ?? stage.release
      const results = release && new ResultTracker(release)
      const call = new Call(work, options, results, outer?.decision)
      call.returnsTo(outer)
      outer?.onDiscard(() => call.discardResult())
      return results === undefined ? handler(call, fiber) : results.track(handler(call, fiber))
    }
    return nestable(Effect.withFiber(run), run)
  }
  const execute = (work: AnyEffect): AnyEffect => executeWith(work, noOptions)
  execute[StageKey] = stage
  // Stages pass the work's value, errors and services through, and add only `E`.
  return { execute: execute as unknown as Policy<E>["execute"], executeWith: dual(2, executeWith) }
}

/** The stage behind one of Seawall's policies, or one that calls a user's `execute`. */
export const toStage = (policy: Policy<unknown>): Stage =>
  (policy.execute as Staged)[StageKey] ?? {
    wrap: (next) => (call) => policy.execute(Effect.withFiber((fiber) => next(call, fiber)))
  }

/** Chains stages, outermost first. A stage with no classifier of its own uses the first that another stage has. */
export const chain = (stages: ReadonlyArray<Stage>): Stage => {
  const classifier = stages.reduce<Classifier>((found, stage) => inheritClassifier(found, stage.classifier), {})
  return {
    wrap(next, outer) {
      const shared = inheritClassifier(classifier, outer)
      return stages.reduceRight((inner, stage) => stage.wrap(inner, shared), next)
    },
    release: stages.find((stage) => stage.release !== undefined)?.release,
    classifier
  }
}

/** A stage whose calls use `hooks`, except for those that the call's options set. Later stages keep their own hooks. */
export const withHooks = (stage: Stage, hooks: Hooks): Stage => {
  const names = Struct.keys(hooks)
  const fill = (options: CallOptions): CallOptions => {
    const filled: Record<string, unknown> = { ...options }
    for (const name of names) filled[name] ??= hooks[name]
    return filled
  }
  return {
    wrap(next, shared) {
      const handler = stage.wrap((call, fiber) => next(call.withOuterOptions(), fiber), shared)
      return (call, fiber) => handler(call.withOptions(fill(call.options)), fiber)
    },
    release: hooks.release ?? stage.release,
    classifier: inheritClassifier(hooks, stage.classifier)
  }
}
