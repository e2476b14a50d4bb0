/** `Ownership` in a cluster: a runner owns the runs on its shards, and keeps an entity alive for each run that it drives. */
import * as Clock from "effect/Clock"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Latch from "effect/Latch"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import type { Claim, Ownership } from "../../internal/run/worker/ownership.ts"
import type { ShardedKernel } from "./shardedKernel.ts"
import { LeaseMonitor, TICK } from "./leaseMonitor.ts"

/** A `Claim` request that a drive has sent to its run's entity. */
interface PendingClaim {
  readonly taken: Deferred.Deferred<void>
  readonly done: Deferred.Deferred<void>
  /** Whether the entity is serving the request. Sharding ends the request early when a handover times out. */
  held: boolean
}

/** How long to wait for a claim to be taken before sending it again. */
const CLAIM_TIMEOUT = 1000

export const makeShardOwnership = Effect.fnUntraced(function* (
  sharded: ShardedKernel,
  lease: number
): Effect.fn.Return<Ownership> {
  const { sharding, entity, client, stores, kernel } = sharded
  const clock = yield* Clock.Clock
  const leases = new LeaseMonitor(clock.currentTimeMillisUnsafe(), lease)
  const claims = new Map<string, PendingClaim>()
  const scanNeeded = Latch.makeUnsafe()
  let serving = false

  const owns = (runId: string) => serving && leases.isCurrent(clock.currentTimeMillisUnsafe()) && sharded.isHere(runId)

  const claim = Effect.fnUntraced(function* (runId: string): Effect.fn.Return<Claim, never, Scope.Scope> {
    const pending: PendingClaim = { taken: Deferred.makeUnsafe(), done: Deferred.makeUnsafe(), held: false }
    yield* Effect.acquireRelease(
      Effect.sync(() => claims.set(runId, pending)),
      () => Effect.sync(() => (claims.delete(runId), Deferred.doneUnsafe(pending.done, Exit.void)))
    )
    // The request is rejected while the runner is at its limit of entities, and lost if the shard has just moved.
    const send = Effect.andThen(Effect.exit(client(runId).Claim(undefined, { discard: true })), Effect.never)
    while (owns(runId)) {
      const { stalls } = leases
      const taken = yield* Effect.timeoutOption(Effect.raceFirst(Deferred.await(pending.taken), send), CLAIM_TIMEOUT)
      if (Option.isNone(taken)) continue
      return () => (owns(runId) ? (pending.held && leases.stalls === stalls ? "held" : "lapsed") : "lost")
    }
    return () => "lost"
  })

  const serveClaim = (runId: string) =>
    Effect.suspend(() => {
      const pending = claims.get(runId)
      if (pending === undefined || pending.held) return Effect.void
      pending.held = true
      return Deferred.succeed(pending.taken, undefined).pipe(
        Effect.andThen(Deferred.await(pending.done)),
        Effect.ensuring(Effect.sync(() => (pending.held = false)))
      )
    })

  /** A failed read is ignored, because the poller will find the run. */
  const wake = (runId: string) =>
    Effect.ignore(
      Effect.map(stores.events.get(runId), (found) => {
        if (Option.isSome(found) && found.value.kernel === kernel) stores.bus.publish(found.value)
      })
    )

  const serve: Ownership["serve"] = Effect.fnUntraced(function* (driveNow) {
    const shards = sharded.allShards()
    const checkShards = Effect.sync(() => {
      const held = new Set(shards.filter(sharding.hasShardId).map(({ id }) => id))
      if (leases.tick(clock.currentTimeMillisUnsafe(), held)) scanNeeded.openUnsafe()
    })
    yield* Effect.forkScoped(Effect.forever(Effect.andThen(checkShards, Effect.sleep(TICK))))
    const handlers = entity.of({
      Wake: ({ address }) => wake(address.entityId),
      Drive: ({ address }) => Effect.asVoid(driveNow(address.entityId)),
      Claim: ({ address }) => serveClaim(address.entityId)
    })
    const options = { maxIdleTime: 0, concurrency: "unbounded", disableFatalDefects: true } as const
    yield* Effect.withTracerEnabled(sharding.registerEntity(entity, Effect.succeed(handlers), options), false)
    yield* Effect.acquireRelease(
      Effect.sync(() => (serving = true)),
      () => Effect.sync(() => (serving = false))
    )
    yield* scanNeeded.open
  })

  return {
    clustered: true,
    owns,
    withClaim: (runId, use) => Effect.scoped(Effect.flatMap(claim(runId), use)),
    mayRecoverOrphans: () => leases.isSettled,
    scanNeeded,
    serve
  }
})
