/** Decides which process drives a run when several share a store. This avoids conflicts; safety never depends on it. */
import type { InvalidOptions } from "@seawall/core"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Latch from "effect/Latch"
import type * as Scope from "effect/Scope"
import type { AppendRefused } from "../../../RunErrors.ts"
import type { Stores } from "../log/commitBus.ts"
import type { LoadError } from "../log/replay.ts"

export type DriveError = LoadError | AppendRefused

/**
 * Whether this process still owns a run that it is driving. `lapsed`: it owns the run again, but another process may have
 * owned it in between. `lost`: it does not own the run, or cannot be sure.
 */
export type Claim = () => "held" | "lapsed" | "lost"

/** The runs of one kernel that this process owns. In a cluster they change as runners join and leave. */
export interface Ownership {
  readonly clustered: boolean
  readonly owns: (runId: string) => boolean
  /** Keeps a run's shard from being handed over while `use` runs. The claim starts as lost if another process owns the run. */
  readonly withClaim: <A, E>(runId: string, use: (claim: Claim) => Effect.Effect<A, E>) => Effect.Effect<A, E>
  /** Whether an attempt that the log shows in flight, and that is not running here, can be treated as an orphan. */
  readonly mayRecoverOrphans: () => boolean
  /** Opened when this process may own runs that no worker is driving. The poller closes it, and scans the store. */
  readonly scanNeeded: Latch.Latch
  /** Joins the cluster, and serves other processes' requests with `driveNow`. Closing the scope awaits the claims and leaves. */
  readonly serve: (
    driveNow: (runId: string) => Effect.Effect<unknown, DriveError>
  ) => Effect.Effect<void, never, Scope.Scope>
}

/** Outside a cluster, a worker owns every run. */
export const soleOwnership = (): Ownership => ({
  clustered: false,
  owns: () => true,
  withClaim: (_, use) => use(() => "held"),
  mayRecoverOrphans: () => true,
  scanNeeded: Latch.makeUnsafe(),
  serve: () => Effect.void
})

/** One kernel's connection to its cluster. While it is open, each run's owner is notified of this process's commits. */
export interface ClusterConnection {
  /** Returns undefined in a process that is only a client. */
  readonly ownership: Effect.Effect<Ownership | undefined, InvalidOptions, Scope.Scope>
  /** Asks a run's owner to advance it until it waits or ends. This may return early, as when the owner changes. */
  readonly drive: (runId: string) => Effect.Effect<void, DriveError>
}

export type ConnectToCluster = (kernel: string, stores: Stores) => Effect.Effect<ClusterConnection, never, Scope.Scope>

/** Set by the layers of `Cluster`. */
export const CurrentCluster: Context.Reference<ConnectToCluster | undefined> = Context.Reference<
  ConnectToCluster | undefined
>("seawall/Placement", { defaultValue: () => undefined })
