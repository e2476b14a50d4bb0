/** The `replica` strategy's second instance. It is restored from the store, so it shares no memory with the first. */
import * as Effect from "effect/Effect"
import * as Latch from "effect/Latch"
import type * as Scope from "effect/Scope"
import type { Instance } from "./instance.ts"
import type { ActorRuntime } from "./runtime.ts"

export interface Standby {
  /** `failed` means that the last restore failed. The standby tries again after the next checkpoint. */
  readonly state: () => "ready" | "restoring" | "failed"
  /** Restores the standby again, in the background. Checkpoints that come faster than that are skipped. */
  readonly refresh: () => void
  /** Waits until the standby is up to date, and takes its instance. Returns `undefined` if it could not be restored. */
  readonly take: Effect.Effect<Instance | undefined>
}

/** Sets `actor.standby`, and waits for its first restore to end. */
export const startStandby = Effect.fnUntraced(function* (
  actor: ActorRuntime
): Effect.fn.Return<void, never, Scope.Scope> {
  const stale = Latch.makeUnsafe(false)
  const settled = Latch.makeUnsafe(true)
  let instance: Instance | undefined
  let failed = false

  const takeInstance = (): Instance | undefined => {
    const held = instance
    instance = undefined
    return held
  }

  const restoreWhenStale = Effect.gen(function* () {
    yield* stale.await
    stale.closeUnsafe()
    const old = takeInstance()
    if (old !== undefined) yield* actor.discard(old)
    const error = yield* Effect.match(actor.restore("primary", "standby"), {
      onFailure: (failure) => failure,
      onSuccess: (restored) => void (instance = restored)
    })
    failed = error !== undefined
    if (!actor.stopping.isOpen() && actor.instance !== undefined) {
      if (error !== undefined) yield* Effect.logWarning(`${actor.label} has no replica. ${error.message}`)
      yield* actor.reportHealth
    }
    if (!stale.isOpen()) settled.openUnsafe()
  })
  yield* Effect.forkScoped(Effect.forever(restoreWhenStale))

  actor.standby = {
    state: () => (failed ? "failed" : settled.isOpen() && instance !== undefined ? "ready" : "restoring"),
    refresh() {
      settled.closeUnsafe()
      stale.openUnsafe()
    },
    take: Effect.map(settled.await, takeInstance)
  }
  actor.standby.refresh()
  yield* settled.await
})
