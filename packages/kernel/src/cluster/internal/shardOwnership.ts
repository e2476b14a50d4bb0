/** A runner's side of one kernel: the runs on its shards, and the entities that stand for those being worked on. */
import * as Clock from "effect/Clock"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Latch from "effect/Latch"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import { commitBusOf } from "../../internal/run/log/commitBus.ts"
import type { Claim, Ownership } from "../../internal/run/worker/ownership.ts"
import type { ShardedKernel } from "./shardedKernel.ts"
import { LeaseMonitor, TICK } from "./leaseMonitor.ts"

/** A drive's request to its run's entity. */
interface PendingClaim {
  readonly taken: Deferred.Deferred<void>
  readonly done: Deferred.Deferred<void>
  /** Whether the entity's request is in progress. It is ended early when sharding will not wait any longer. */
  held: boolean
}

/** How long a claim is waited for before it is sent again. */
const CLAIM_WAIT = 1000

export const makeShardOwnership = Effect.fnUntraced(function* (
  line: ShardedKernel,
  lease: number
): Effect.fn.Return<Ownership> {
  const { sharding, entity, client, store, kernel } = line
  const clock = yield* Clock.Clock
  const tenure = new LeaseMonitor(clock.currentTimeMillisUnsafe(), lease)
  const tickets = new Map<string, PendingClaim>()
  const grown = Latch.makeUnsafe()
  let serving = false

  const owns = (runId: string) => serving && tenure.isCurrent(clock.currentTimeMillisUnsafe()) && line.isHere(runId)

  const claim = Effect.fnUntraced(function* (runId: string): Effect.fn.Return<Claim, never, Scope.Scope> {
    const ticket: PendingClaim = { taken: Deferred.makeUnsafe(), done: Deferred.makeUnsafe(), held: false }
    yield* Effect.acquireRelease(
      Effect.sync(() => tickets.set(runId, ticket)),
      () => Effect.sync(() => (tickets.delete(runId), Deferred.doneUnsafe(ticket.done, Exit.void)))
    )
    // It is refused while the runner has all the entities that it may, and goes astray if the shard has just moved.
    const ask = Effect.andThen(Effect.exit(client(runId).Claim(undefined, { discard: true })), Effect.never)
    while (owns(runId)) {
      const { stalls } = tenure
      const taken = yield* Effect.timeoutOption(Effect.raceFirst(Deferred.await(ticket.taken), ask), CLAIM_WAIT)
      if (Option.isNone(taken)) continue
      return () => (owns(runId) ? (ticket.held && tenure.stalls === stalls ? "held" : "lapsed") : "lost")
    }
    return () => "lost"
  })

  const hold = (runId: string) =>
    Effect.suspend(() => {
      const ticket = tickets.get(runId)
      if (ticket === undefined || ticket.held) return Effect.void
      ticket.held = true
      return Deferred.succeed(ticket.taken, undefined).pipe(
        Effect.andThen(Deferred.await(ticket.done)),
        Effect.ensuring(Effect.sync(() => (ticket.held = false)))
      )
    })

  /** If the store cannot be read now, the worker finds the run when it can. */
  const wake = (runId: string) =>
    Effect.ignore(
      Effect.map(store.get(runId), (found) => {
        if (Option.isSome(found) && found.value.kernel === kernel) commitBusOf(store).publish(found.value)
      })
    )

  const serve: Ownership["serve"] = Effect.fnUntraced(function* (driveNow) {
    const shards = line.allShards()
    const look = Effect.sync(() => {
      const held = new Set(shards.filter(sharding.hasShardId).map(({ id }) => id))
      if (tenure.tick(clock.currentTimeMillisUnsafe(), held)) grown.openUnsafe()
    })
    yield* Effect.forkScoped(Effect.forever(Effect.andThen(look, Effect.sleep(TICK))))
    const handlers = entity.of({
      Wake: ({ address }) => wake(address.entityId),
      Drive: ({ address }) => Effect.asVoid(driveNow(address.entityId)),
      Claim: ({ address }) => hold(address.entityId)
    })
    const options = { maxIdleTime: 0, concurrency: "unbounded", disableFatalDefects: true } as const
    yield* Effect.withTracerEnabled(sharding.registerEntity(entity, Effect.succeed(handlers), options), false)
    yield* Effect.acquireRelease(
      Effect.sync(() => (serving = true)),
      () => Effect.sync(() => (serving = false))
    )
    yield* grown.open
  })

  return { owns, claim, mayRecoverOrphans: () => tenure.isSettled, shardsAcquired: grown, serve }
})
