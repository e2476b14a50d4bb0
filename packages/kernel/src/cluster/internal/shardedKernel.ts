import * as EntityId from "effect/cluster/EntityId"
import * as ShardId from "effect/cluster/ShardId"
import type { Sharding } from "effect/cluster/Sharding"
import * as Effect from "effect/Effect"
import type { EventStoreService } from "../../internal/eventStore/types.ts"
import { type RunEntity, runEntity } from "./entity.ts"

/** One kernel's runs, as sharding sees them. */
export interface ShardedKernel {
  readonly kernel: string
  readonly store: EventStoreService
  readonly sharding: Sharding["Service"]
  readonly entity: RunEntity
  readonly client: Effect.Success<RunEntity["client"]>
  /** Whether this process holds the run's shard. */
  readonly isHere: (runId: string) => boolean
  readonly allShards: () => ReadonlyArray<ShardId.ShardId>
}

/** Sharding does not say how many shards it has, but this many ids reach the last one, or nearly. */
const PROBES = 10_000

export const makeShardedKernel = Effect.fnUntraced(function* (
  sharding: Sharding["Service"],
  group: string,
  kernel: string,
  store: EventStoreService
): Effect.fn.Return<ShardedKernel> {
  const entity = runEntity(kernel, group)
  const shardOf = (runId: string) => sharding.getShardId(EntityId.make(runId), group)
  return {
    kernel,
    store,
    sharding,
    entity,
    client: yield* sharding.makeClient(entity),
    isHere: (runId) => sharding.hasShardId(shardOf(runId)),
    allShards() {
      let length = 0
      for (let probe = 0; probe < PROBES; probe++) length = Math.max(length, shardOf((probe / 7).toString(36)).id)
      return Array.from({ length }, (_, index) => ShardId.make(group, index + 1))
    }
  }
})
