/** All that an actor asks of the checkpoint manager, which owns the schedule, the deltas and the retention. */
import type { DurationInput, InvalidOptions } from "@seawall/core"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import type { Checkpoint } from "../../Checkpoint.ts"
import type { CheckpointRegistrationError } from "../../CheckpointErrors.ts"
import { CheckpointManager, type Entry, type Loaded, type SaveError } from "../../CheckpointManager.ts"
import { type ActorRestoreFailed, restoreFailed } from "./errors.ts"

export interface Persistence {
  /** Nothing only for an actor that has never had a checkpoint, or if `mayBeGone` allows it. */
  readonly load: (options: { readonly allowMissing: boolean }) => Effect.Effect<Loaded | undefined, ActorRestoreFailed>
  readonly save: (checkpoint: Checkpoint) => Effect.Effect<Entry, SaveError>
}

const CHECKPOINTS_MISSING =
  "Its checkpoints are gone from the store. Put them back, or run its recover to start afresh."

/** Registers the actor until the scope closes. `due` is told when a periodic checkpoint should be taken. */
export const makePersistence = Effect.fnUntraced(function* (
  actor: string,
  interval: DurationInput | undefined,
  onDue: () => void
): Effect.fn.Return<Persistence, CheckpointRegistrationError | InvalidOptions, CheckpointManager | Scope.Scope> {
  const manager = yield* CheckpointManager
  // The actor answers with `save` in its next turn, so that every checkpoint takes one path and none can expire.
  yield* manager.register(actor, { interval, snapshot: Effect.as(Effect.sync(onDue), undefined) })
  let stored = false
  return {
    load: ({ allowMissing }) =>
      Effect.suspend(() => {
        const expected = stored && !allowMissing
        return manager.loadLatest(actor).pipe(
          Effect.mapError((error) => restoreFailed(actor, "storage", error.message, error)),
          Effect.flatMap((latest) => {
            if (Option.isNone(latest) && expected)
              return Effect.fail(restoreFailed(actor, "storage", CHECKPOINTS_MISSING))
            if (Option.isSome(latest) || allowMissing) stored = Option.isSome(latest)
            return Effect.succeed(Option.getOrUndefined(latest))
          })
        )
      }),
    save: (checkpoint) => Effect.tap(manager.save(actor, checkpoint), () => Effect.sync(() => (stored = true)))
  }
})
