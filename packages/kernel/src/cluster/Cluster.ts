/**
 * Distributes the runs of kernels among processes, with `effect/cluster`. Provide one of these layers to each kernel's layer.
 *
 * **Example**
 *
 * ```ts
 * import type { Kernel } from "@seawall/kernel"
 * import { Cluster } from "@seawall/kernel/cluster"
 *
 * declare const Order: Kernel.Any
 *
 * export const Runner = Cluster.layer({ url: "postgres://db/shop", kernels: [Order], listen: "10.0.0.5:34431" })
 * ```
 */
import type { DurationInput, InvalidOptions } from "@seawall/core"
import { SettingsSchema } from "@seawall/core/settings"
import type { Sharding } from "effect/cluster/Sharding"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Redacted from "effect/Redacted"
import { CurrentCluster } from "../internal/run/worker/ownership.ts"
import { makeConnect } from "./internal/connect.ts"
import type { ClusterStartFailed } from "./ClusterErrors.ts"
import { shardingOptions } from "./internal/options.ts"
import { startClient, startRunner } from "./internal/sharding.ts"

/** How a process finds the runners. */
export interface ClientOptions {
  /** The Postgres database in which runners register. It is usually the store's database. */
  readonly url: string | Redacted.Redacted
  /** The schema of the cluster's tables, created by the store or by you. Default: the URL's `seawall_schema`, or the search path. */
  readonly schema?: string | undefined
  /** How long a runner may be silent before its runs move to others. Use the same value in every process. Default: 5 seconds. */
  readonly lease?: DurationInput | undefined
}

/** How a runner joins the cluster. */
export interface Options extends ClientOptions {
  /** The kernels whose handlers this process has. It is assigned runs of these only. */
  readonly kernels: ReadonlyArray<{ readonly kernelName: string }>
  /** The `host:port` to listen on, on a private network. Port 0 picks a free port. */
  readonly listen: string
  /** The `host:port` at which other processes reach this runner. It must be unique in the cluster. Default: `listen`. */
  readonly advertise?: string | undefined
  /** How long attempts in flight get to end when their runs move to another runner. Default: 15 seconds. */
  readonly handover?: DurationInput | undefined
}

/** Where runs are placed in an application's own cluster. */
export interface ShardingOptions {
  /** The shard group of the runs. Default: `"default"`. */
  readonly group?: string | undefined
}

/** Makes this process a runner, which executes some of its kernels' runs. Its port has no authentication. */
export const layer = (options: Options): Layer.Layer<never, ClusterStartFailed | InvalidOptions> =>
  Layer.effect(CurrentCluster, startRunner(options))

/** For a process that starts, signals and reads runs, but executes none. It opens no port. */
export const layerClient = (options: ClientOptions): Layer.Layer<never, ClusterStartFailed | InvalidOptions> =>
  Layer.effect(CurrentCluster, startClient(options))

/** Uses the application's own `Sharding`, as a runner or as a client. Every runner of a group needs the group's kernels. */
export const layerWithSharding = (options: ShardingOptions = {}): Layer.Layer<never, InvalidOptions, Sharding> =>
  Layer.effect(
    CurrentCluster,
    Effect.flatMap(SettingsSchema.validate(shardingOptions, options, "Cluster"), ({ group = "default" }) =>
      makeConnect({ groupOf: () => group, kernels: "unknown" })
    )
  )
