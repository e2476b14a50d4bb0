import * as Effect from "effect/Effect"
import type * as EffectSink from "../../../EffectSink.ts"
import { runCallback } from "./userCallback.ts"
import { commitBusOf } from "../log/commitBus.ts"
import type { Machine } from "../definition/machine.ts"
import type { Stores } from "../log/snapshots.ts"

/** A kernel, and the services that its layer was given. */
export interface KernelContext {
  readonly stores: Stores
  readonly machine: Machine
  /** Whether each state's hash is logged. */
  readonly hashState: boolean
  readonly sink: EffectSink.Service | undefined
}

/** Runs one effect that reports on a run at a time, so that a worker's entries cannot overtake those of `start`. */
export const inSinkOrder = <A, E>(
  site: KernelContext,
  runId: string,
  effect: Effect.Effect<A, E>
): Effect.Effect<A, E> =>
  // No id has a control character, so this is not a run's own lock, and a sink can make requests of its run.
  site.sink === undefined ? effect : commitBusOf(site.stores.events).withRunLock(`${runId}\nsink`, effect)

/** Tells the sink, if there is one, of what has been committed. */
export const report = (sink: KernelContext["sink"], entries: ReadonlyArray<EffectSink.Entry>): Effect.Effect<void> => {
  if (sink === undefined) return Effect.void
  const tell = (entry: EffectSink.Entry) =>
    Effect.catchCause(
      runCallback("A sink", () => sink(entry)),
      (cause) => Effect.logError("The effect sink failed", cause)
    )
  return Effect.forEach(entries, tell, { discard: true })
}
