/**
 * Rechecks a call's admission after a wait. While a call is in an inner policy's queue, an outer breaker can open or a
 * rate limiter can pause, so each policy that admitted the call must decide again before it starts.
 */
import * as Effect from "effect/Effect"
import { remainingMillis } from "../deadline/context.ts"
import type { AnyFiber } from "../runtime/fibers.ts"
import { timersOf } from "../time/timers.ts"
import type { AnyEffect, Call, Handler } from "./call.ts"

/** Records that a policy admitted a call, and links to the decisions of the policies outside it. */
export interface AdmissionDecision {
  readonly outer: AdmissionDecision | undefined
  /** Whether the work of an admitted attempt has started. */
  started: boolean
  /** Whether the decision must be rechecked before the work starts, even if the call does not wait. */
  readonly mustRecheck: boolean
  /** Called when the call joins a queue, and so is not starting now. */
  beforeQueue?(): void
  /**
   * Returns undefined if the call may start now. Otherwise it returns an effect that fails with the rejection, or that
   * waits, after which the decision is rechecked again. It calls `onQueued` if that wait is in a queue.
   */
  recheck(fiber: AnyFiber, onQueued: () => void): AnyEffect | undefined
}

/** Notifies the policies that have admitted a call that it is joining a queue. */
export const beforeWait = (call: Call): void => {
  for (let decision = call.decision; decision !== undefined; decision = decision.outer) decision.beforeQueue?.()
}

/** Whether a call needs `afterWait` even though it has not waited. */
export const needsRecheck = (call: Call): boolean => {
  for (let decision = call.decision; decision !== undefined; decision = decision.outer) {
    if (decision.mustRecheck && !decision.started) return true
  }
  return false
}

/** Rechecks the decisions in the order that they were made, outermost first. */
const recheck = (
  decision: AdmissionDecision | undefined,
  fiber: AnyFiber,
  onQueued: () => void
): AnyEffect | undefined => decision && (recheck(decision.outer, fiber, onQueued) ?? decision.recheck(fiber, onQueued))

/** Runs `next` once every policy that admitted the call before its wait still admits it. */
export const afterWait = (next: Handler, call: Call, fiber: AnyFiber): AnyEffect => {
  // An inner stage stops a call whose deadline has passed, so the call should acquire no permit or probe slot first.
  if (call.decision === undefined || remainingMillis(fiber) === 0) return next(call, fiber)
  const blocker = recheck(call.decision, fiber, () => beforeWait(call))
  if (blocker === undefined) return next(call, fiber)
  call.waiting = true
  return Effect.flatMap(blocker, () => {
    call.waitedUntil = timersOf(fiber).now()
    return afterWait(next, call, fiber)
  })
}

const NestedKey: unique symbol = Symbol("seawall/Nested")
const WithCallKey: unique symbol = Symbol("seawall/WithCall")

/** Starts a call through a policy as the work of the call `outer`. The fiber runs the returned effect at once. */
type Nested = (fiber: AnyFiber, outer: Call) => AnyEffect

/**
 * Marks a new effect as a call through a policy, which does nothing until it is admitted. A policy that wraps it
 * directly can therefore still reject it after a wait. Any other work may have begun, and is never rejected halfway.
 */
export const nestable = <T extends object>(effect: T & { [NestedKey]?: Nested }, nested: Nested): T => {
  effect[NestedKey] = nested
  return effect
}

export const isNestable = (work: AnyEffect): boolean => NestedKey in work && !(WithCallKey in work)

/** Returns the effect that runs a call's work, which the fiber must run at once. */
export const startWork = (
  work: AnyEffect & { readonly [NestedKey]?: Nested },
  fiber: AnyFiber,
  call: Call | undefined
): AnyEffect => {
  if (call === undefined) return work
  const nested = work[NestedKey]
  if (nested !== undefined) return nested(fiber, call)
  for (let decision = call.decision; decision !== undefined; decision = decision.outer) {
    decision.started = true
  }
  return work
}

type WorkWithCall<A, E, R> = Effect.Effect<A, E, R> & {
  [WithCallKey]?: (call: Call | undefined) => Effect.Effect<A, E, R>
}

/**
 * Work that is passed the `Call` of its attempt, or undefined if no policy runs it directly. It is marked as a nested
 * call, although it is none, so that `startWork` has no second mark to look for.
 */
export const workWithCall = <A, E, R>(
  make: (call: Call | undefined) => Effect.Effect<A, E, R>
): Effect.Effect<A, E, R> => {
  const work: WorkWithCall<A, E, R> = Effect.suspend(() => make(undefined))
  work[WithCallKey] = make
  // The work runs in the caller's context, which has the services `R`.
  return nestable(work, (fiber, call) => startWork(make(call) as AnyEffect, fiber, call))
}

/** Passes `call` to work from `workWithCall` that is made only after its attempt has started, as a balancer's is. */
export const passCall = <A, E, R>(work: WorkWithCall<A, E, R>, call: Call): Effect.Effect<A, E, R> =>
  work[WithCallKey]?.(call) ?? work
