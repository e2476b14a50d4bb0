/** A decision that a policy made before a wait is made again after it. */
import * as Effect from "effect/Effect"
import { remainingMillis } from "../deadline/context.ts"
import type { AnyFiber } from "../runtime/fibers.ts"
import { timersOf } from "../time/timers.ts"
import type { AnyEffect, Call, Handler } from "./call.ts"

/** Records that a policy admitted a call, and links to the decisions of the policies outside it. */
export interface AdmissionDecision {
  readonly outer: AdmissionDecision | undefined
  /** Whether an attempt that it admitted has started. */
  started: boolean
  /** Whether it must be reviewed before the call starts, even if the call does not wait. */
  readonly mustRecheck: boolean
  /** Told that the call is joining a queue, and so is not starting now. */
  beforeQueue?(): void
  /**
   * Returns nothing if the call may start now. Otherwise it returns the refusal, or a wait after which it is asked
   * again. `onQueued` is to be called if that wait is in a queue.
   */
  recheck(fiber: AnyFiber, onQueued: () => void): AnyEffect | undefined
}

/** Tells the policies that have admitted a call that it is joining a queue. */
export const beforeWait = (call: Call): void => {
  for (let decision = call.decision; decision !== undefined; decision = decision.outer) decision.beforeQueue?.()
}

/** Whether a call that has not waited needs `afterWait` even so. */
export const needsRecheck = (call: Call): boolean => {
  for (let decision = call.decision; decision !== undefined; decision = decision.outer) {
    if (decision.mustRecheck && !decision.started) return true
  }
  return false
}

/** Outermost first, as they were made. */
const recheck = (
  decision: AdmissionDecision | undefined,
  fiber: AnyFiber,
  onQueued: () => void
): AnyEffect | undefined => decision && (recheck(decision.outer, fiber, onQueued) ?? decision.recheck(fiber, onQueued))

/** Goes on to `next` once every policy that admitted the call before its wait still admits it. */
export const afterWait = (next: Handler, call: Call, fiber: AnyFiber): AnyEffect => {
  // A call whose deadline has passed is refused further in, and should take no permit or probe slot on the way.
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

/** Gives the effect of a call through a policy, for a fiber that runs it at once, as the work of another call. */
type Nested = (fiber: AnyFiber, outer: Call) => AnyEffect

/**
 * Marks a new effect as a call through a policy, which does nothing before it is admitted. A policy that wraps it
 * directly can therefore still refuse it after its wait. Any other work may have begun, and is never refused halfway.
 */
export const nestable = <T extends object>(effect: T & { [NestedKey]?: Nested }, nested: Nested): T => {
  effect[NestedKey] = nested
  return effect
}

export const isNestable = (work: AnyEffect): boolean => NestedKey in work && !(WithCallKey in work)

/** The effect that runs a call's work, for a fiber that runs it at once. */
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
