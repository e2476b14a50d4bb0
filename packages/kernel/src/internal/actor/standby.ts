import * as Effect from "effect/Effect"
import * as Latch from "effect/Latch"
import type * as Scope from "effect/Scope"
import type { ActorRestoreFailed } from "./errors.ts"
import type { Instance } from "./instance.ts"

export interface Standby {
  /** `failed`: its last restore did not work. It tries again after the next checkpoint. */
  readonly state: () => "ready" | "restoring" | "failed"
  /** Has it restored afresh, in the background. Checkpoints that come faster than it can follow are skipped. */
  readonly refresh: () => void
  /** Waits until it has caught up with the checkpoints, or has failed to. */
  readonly settled: Effect.Effect<void>
  /** Hands over the instance once it has caught up. One that is behind is never handed over. */
  readonly take: Effect.Effect<Instance | undefined>
}

export interface StandbySource {
  readonly restore: Effect.Effect<Instance, ActorRestoreFailed>
  readonly discard: (instance: Instance) => Effect.Effect<void>
  /** Told of the end of each restore. */
  readonly report: (error: ActorRestoreFailed | undefined) => Effect.Effect<void>
}

/** Keeps a second instance, restored from the store so that it shares no memory with the one that serves. */
export const makeStandby = Effect.fnUntraced(function* (
  source: StandbySource
): Effect.fn.Return<Standby, never, Scope.Scope> {
  const stale = Latch.makeUnsafe(false)
  const settled = Latch.makeUnsafe(true)
  let instance: Instance | undefined
  let failed = false

  const release = (): Instance | undefined => {
    const held = instance
    instance = undefined
    return held
  }

  const restoreWhenStale = Effect.gen(function* () {
    yield* stale.await
    stale.closeUnsafe()
    const old = release()
    if (old !== undefined) yield* source.discard(old)
    const error = yield* Effect.match(source.restore, {
      onFailure: (failure) => failure,
      onSuccess: (made) => void (instance = made)
    })
    failed = error !== undefined
    yield* source.report(error)
    if (!stale.isOpen()) settled.openUnsafe()
  })
  yield* Effect.forkScoped(Effect.forever(restoreWhenStale))

  return {
    state: () => (failed ? "failed" : settled.isOpen() && instance !== undefined ? "ready" : "restoring"),
    refresh() {
      settled.closeUnsafe()
      stale.openUnsafe()
    },
    settled: settled.await,
    take: Effect.map(settled.await, release)
  }
})
