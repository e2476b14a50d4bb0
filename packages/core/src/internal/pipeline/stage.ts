import * as Effect from "effect/Effect"
import { dual } from "effect/Function"
import { refuseExpired, remainingMillis } from "../time/deadline.ts"
import { type AnyEffect, Call, type Handler } from "./call.ts"
import type { CallOptions, Classifier, Hooks } from "./hooks.ts"
import { Results } from "./results.ts"

/** Wraps any effect, and adds exactly its own errors to the type. An object with this one method is a policy. */
export interface Policy<out E> {
  readonly execute: <A, E2, R>(self: Effect.Effect<A, E2, R>) => Effect.Effect<A, E | E2, R>
  /** Never set. The compiler cannot read `E` back from a generic `execute`, so it is kept here too. */
  readonly "~errors"?: () => E
}

/** `execute` with options for one call, for an effect that also needs the services `R0`. */
export interface ExecuteWith<out E, out R0 = never> {
  <A, E2>(options: CallOptions<A, E2>): <R>(self: Effect.Effect<A, E2, R>) => Effect.Effect<A, E | E2, R | R0>
  <A, E2, R>(
    self: Effect.Effect<A, E2, R>,
    options: CallOptions<NoInfer<A>, NoInfer<E2>>
  ): Effect.Effect<A, E | E2, R | R0>
}

/** A policy that also takes options for one call. All of Seawall's do. */
export interface Tunable<out E> extends Policy<E> {
  readonly executeWith: ExecuteWith<E>
}

/** A policy as a link in a pipeline. Linked stages share one `Call`, and so one classification and one clock. */
export interface Stage {
  readonly wrap: (next: Handler) => Handler
  readonly release?: Hooks["release"]
  /** A stack's classifier, for a stage that is added under it later. */
  readonly classifier?: Classifier | undefined
}

// Keyed by the function, so that a copy of a policy with another `execute` is run as written.
const stages = new WeakMap<object, Stage>()

const runWork: Handler = (call, fiber) => {
  if (remainingMillis(fiber) === 0) {
    call.waiting = true
    return refuseExpired(fiber)
  }
  call.waiting = false
  const results = call.results
  return results === undefined ? call.work : Effect.onExitPrimitive(call.work, (exit) => results.produced(exit))
}

const noOptions: CallOptions = {}

/** The public face of a stage whose own errors are `E`. */
export const fromStage = <E>(stage: Stage): Tunable<E> => {
  const handler = stage.wrap(runWork)
  const executeWith = (work: AnyEffect, options: CallOptions): AnyEffect =>
    Effect.withFiber((fiber) => {
      const release = options.release ?? stage.release
      if (release === undefined) return handler(new Call(work, options, undefined), fiber)
      const results = new Results(release)
      return results.track(handler(new Call(work, options, results), fiber))
    })
  const execute = (work: AnyEffect): AnyEffect => executeWith(work, noOptions)
  stages.set(execute, stage)
  // Stages pass the work's value, errors and services through, and add only `E`.
  return { execute: execute as unknown as Policy<E>["execute"], executeWith: dual(2, executeWith) }
}

/** The stage behind one of Seawall's policies, or one that calls a user's `execute`. */
export const toStage = (policy: Policy<unknown>): Stage =>
  stages.get(policy.execute) ?? {
    wrap: (next) => (call) => policy.execute(Effect.withFiber((fiber) => next(call, fiber)))
  }

/** Links stages, outermost first. */
export const chain = (links: ReadonlyArray<Stage>): Stage => ({
  wrap: (next) => links.reduceRight((inner, link) => link.wrap(inner), next),
  release: links.find((link) => link.release !== undefined)?.release,
  classifier: links.find((link) => link.classifier !== undefined)?.classifier
})

/** A stage whose calls use `hooks`, except for those that the call itself gives. */
export const withHooks = (stage: Stage, hooks: Hooks): Stage => ({
  wrap: (next) => {
    const handler = stage.wrap(next)
    return (call, fiber) => handler(new Call(call.work, { ...hooks, ...call.options }, call.results, call.root), fiber)
  },
  release: hooks.release ?? stage.release,
  classifier: stage.classifier
})
