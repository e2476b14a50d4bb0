/** Runs the effects that users supply (handlers, the authorizer and the sink), and keeps the sink's entries in order. */
import * as Effect from "effect/Effect"
import type * as Authorizer from "../../../Authorizer.ts"
import type * as EffectSink from "../../../EffectSink.ts"
import type { Machine } from "../definition/machine.ts"
import type { Stores } from "../log/commitBus.ts"

export interface KernelContext {
  readonly stores: Stores
  readonly machine: Machine
  /** Whether each state's hash is logged. */
  readonly hashState: boolean
  readonly authorizer: Authorizer.Service
  readonly sink: EffectSink.Service | undefined
}

/**
 * Runs the effect that a user's function returns, and dies if it returns anything else, such as a promise. Without this
 * check, the fiber would end at once and skip its finalizers.
 */
export const runUserEffect = <A, E, R>(
  what: string,
  call: () => Effect.Effect<A, E, R> | undefined
): Effect.Effect<A, E, R> =>
  Effect.suspend(() => {
    const returned: unknown = call()
    // The cast restores the declared type. The check is for callers that the compiler did not see.
    if (Effect.isEffect(returned)) return returned as Effect.Effect<A, E, R>
    if (returned instanceof Promise) returned.catch(() => undefined)
    return Effect.die(new TypeError(`${what} must return an Effect. Wrap a promise in Effect.tryPromise`))
  })

/** Runs `effect` under the run's sink lock, so that a worker's entries cannot overtake the entry from `start`. */
export const withSinkLock = <A, E>(
  { stores, sink }: KernelContext,
  runId: string,
  effect: Effect.Effect<A, E>
): Effect.Effect<A, E> => (sink === undefined ? effect : stores.bus.sinkLocks.withLock(runId, effect))

/** Passes committed entries to the sink, if there is one. */
export const reportToSink = (
  { sink }: KernelContext,
  entries: ReadonlyArray<EffectSink.Entry>
): Effect.Effect<void> => {
  if (sink === undefined) return Effect.void
  const report = (entry: EffectSink.Entry) =>
    Effect.catchCause(
      runUserEffect("A sink", () => sink(entry)),
      (cause) => Effect.logError("The effect sink failed", cause)
    )
  return Effect.forEach(entries, report, { discard: true })
}
