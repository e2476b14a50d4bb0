/**
 * A run as an entity. Runners of different releases exchange these messages, so they may be added to and not changed.
 * A request names a run and says nothing more: what is true of the run is read from the store.
 */
import * as ClusterSchema from "effect/cluster/ClusterSchema"
import * as Entity from "effect/cluster/Entity"
import * as Rpc from "effect/rpc/Rpc"
import * as Schema from "effect/Schema"
import { AppendRefused, ReplayFailed, RunNotFound, RunStoreError } from "../../RunErrors.ts"

/** Something was committed to the run. */
const Wake = Rpc.make("Wake")

/** Takes the run as far as it goes. */
const Drive = Rpc.make("Drive", { error: Schema.Union([AppendRefused, ReplayFailed, RunNotFound, RunStoreError]) })

/** From a runner to itself. It lasts while the run is being driven, and so keeps the run's shard from being handed over. */
const Claim = Rpc.make("Claim")

export type RunRpcs = typeof Wake | typeof Drive | typeof Claim

export type RunEntity = Entity.Entity<`seawall/Run/${string}`, RunRpcs>

export const runEntity = (kernel: string, group: string): RunEntity =>
  Entity.make(`seawall/Run/${kernel}`, [Wake, Drive, Claim])
    .annotate(ClusterSchema.ShardGroup, () => group)
    .annotate(ClusterSchema.ClientTracingEnabled, false)
    // Each ends by itself, and a caller that leaves should not have to reach a runner that may be gone.
    .annotateRpcs(ClusterSchema.Uninterruptible, "client")
