/** Which process does a run's work, when several share a store. It saves conflicts: safety never depends on it. */
import type { InvalidOptions } from "@seawall/core"
import * as Context from "effect/Context"
import type * as Effect from "effect/Effect"
import type * as Latch from "effect/Latch"
import type * as Scope from "effect/Scope"
import type { EventStoreService } from "../../eventStore/types.ts"
import type { DriveError } from "./runLoop.ts"

/**
 * Whether a run is still this process's to work on. `lapsed`: it is again, but may have been another's in between.
 * `lost`: it is not, or that is in doubt.
 */
export type Claim = () => "held" | "lapsed" | "lost"

/** The runs of one kernel that are this process's to work on. They change as other processes come and go. */
export interface Ownership {
  readonly owns: (runId: string) => boolean
  /** Asks that a run not be handed over until the scope closes. The claim is lost from the start if it is another's. */
  readonly claim: (runId: string) => Effect.Effect<Claim, never, Scope.Scope>
  /** Whether an attempt that the log shows in progress, and that is not running here, can be taken as cut off. */
  readonly mayRecoverOrphans: () => boolean
  /** Opened when the share may have runs that nobody has picked up. The worker closes it. */
  readonly shardsAcquired: Latch.Latch
  /** Joins in, and answers other processes with `driveNow`. Closing the scope waits for the claims, and leaves. */
  readonly serve: (
    driveNow: (runId: string) => Effect.Effect<unknown, DriveError>
  ) => Effect.Effect<void, never, Scope.Scope>
}

/** One kernel's connection to the other processes. It tells each run's owner of what is committed here. */
export interface ClusterClient {
  /** It is undefined in a process that does no work. */
  readonly share: Effect.Effect<Ownership | undefined, InvalidOptions, Scope.Scope>
  /** Asks a run's owner to take it as far as it goes. It may return with nothing done, as when the owner changes. */
  readonly drive: (runId: string) => Effect.Effect<void, DriveError>
}

export type ConnectToCluster = (
  kernel: string,
  store: EventStoreService
) => Effect.Effect<ClusterClient, never, Scope.Scope>

/** A kernel's layer takes the one that is provided to it. Without one, its worker has every run. */
export const CurrentCluster: Context.Reference<ConnectToCluster | undefined> = Context.Reference<
  ConnectToCluster | undefined
>("seawall/Placement", { defaultValue: () => undefined })
