/** A kernel's runs as entities of Effect's sharding. */
import * as ClusterSchema from "effect/cluster/ClusterSchema"
import * as Entity from "effect/cluster/Entity"
import * as EntityId from "effect/cluster/EntityId"
import * as ShardId from "effect/cluster/ShardId"
import type { Sharding } from "effect/cluster/Sharding"
import * as Effect from "effect/Effect"
import * as Rpc from "effect/rpc/Rpc"
import * as Schema from "effect/Schema"
import type { Stores } from "../../internal/run/log/commitBus.ts"
import { AppendRefused, ReplayFailed, RunNotFound, RunStoreError } from "../../RunErrors.ts"

// Runners of different releases exchange these messages, so messages may be added but not changed. Each only names a run:
// the run's state is always read from the store.

/** Notifies the owner of a commit to the run. */
const Wake = Rpc.make("Wake")

/** Asks the owner to advance the run until it waits or ends. */
const Drive = Rpc.make("Drive", { error: Schema.Union([AppendRefused, ReplayFailed, RunNotFound, RunStoreError]) })

/** A runner sends this to itself. The request stays open while the run is driven, which delays its shard's handover. */
const Claim = Rpc.make("Claim")

type RunEntity = Entity.Entity<`seawall/Run/${string}`, typeof Wake | typeof Drive | typeof Claim>

export const runEntity = (kernel: string, group: string): RunEntity =>
  Entity.make(`seawall/Run/${kernel}`, [Wake, Drive, Claim])
    .annotate(ClusterSchema.ShardGroup, () => group)
    .annotate(ClusterSchema.ClientTracingEnabled, false)
    // Every request ends by itself, so an interrupted caller need not contact a runner that may be gone.
    .annotateRpcs(ClusterSchema.Uninterruptible, "client")

export interface ShardedKernel {
  readonly kernel: string
  readonly stores: Stores
  readonly sharding: Sharding["Service"]
  readonly entity: RunEntity
  readonly client: Effect.Success<RunEntity["client"]>
  /** Whether this process holds the run's shard. */
  readonly isHere: (runId: string) => boolean
  readonly allShards: () => ReadonlyArray<ShardId.ShardId>
}

/** Sharding does not expose its number of shards. Hashing this many ids finds the highest shard, or one close to it. */
const PROBES = 10_000

export const makeShardedKernel = Effect.fnUntraced(function* (
  sharding: Sharding["Service"],
  group: string,
  kernel: string,
  stores: Stores
): Effect.fn.Return<ShardedKernel> {
  const entity = runEntity(kernel, group)
  const shardOf = (runId: string) => sharding.getShardId(EntityId.make(runId), group)
  return {
    kernel,
    stores,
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
