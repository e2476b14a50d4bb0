import * as Effect from "effect/Effect"
import type * as EffectSink from "../../EffectSink.ts"
import type { Machine } from "./machine.ts"
import type { Stores } from "./snapshots.ts"

/** A kernel, and the services that its layer was given. */
export interface Site {
  readonly stores: Stores
  readonly machine: Machine
  /** Whether each state's hash is logged. */
  readonly hashState: boolean
  readonly sink: EffectSink.Service | undefined
}

/** Tells the sink, if there is one, of what has been committed. */
export const report = (sink: Site["sink"], entries: ReadonlyArray<EffectSink.Entry>): Effect.Effect<void> => {
  if (sink === undefined) return Effect.void
  const tell = (entry: EffectSink.Entry) =>
    Effect.catchCause(
      Effect.suspend(() => sink(entry)),
      (cause) => Effect.logError("The effect sink failed", cause)
    )
  return Effect.forEach(entries, tell, { discard: true })
}
