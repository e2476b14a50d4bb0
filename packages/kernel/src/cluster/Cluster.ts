/** Shares the runs of kernels among processes, with `effect/cluster`. Provide one of these layers to each kernel's. */
import type { InvalidOptions } from "@seawall/core"
import { SettingsSchema } from "@seawall/core/settings"
import type { Sharding } from "effect/cluster/Sharding"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import { CurrentCluster } from "../internal/run/worker/ownership.ts"
import { makeConnect } from "./internal/connect.ts"
import type { ClusterStartFailed } from "./internal/errors.ts"
import { type ClientOptions, type Options, type ShardingOptions, shardingOptions } from "./internal/options.ts"
import { startClient, startRunner } from "./internal/sharding.ts"

export type { ClientOptions, Options, ShardingOptions }

/** Makes this process a runner, which does the work of a share of its kernels' runs. Its port has no authentication. */
export const layer = (options: Options): Layer.Layer<never, ClusterStartFailed | InvalidOptions> =>
  Layer.effect(CurrentCluster, startRunner(options))

/** For a process that starts, signals and reads runs, and does no work. It opens no port. */
export const layerClient = (options: ClientOptions): Layer.Layer<never, ClusterStartFailed | InvalidOptions> =>
  Layer.effect(CurrentCluster, startClient(options))

/** On the application's own `Sharding`, as a runner or as a client. Every runner of a group needs the group's kernels. */
export const layerWithSharding = (options: ShardingOptions = {}): Layer.Layer<never, InvalidOptions, Sharding> =>
  Layer.effect(
    CurrentCluster,
    Effect.flatMap(SettingsSchema.validate(shardingOptions, options, "Cluster"), ({ group = "default" }) =>
      makeConnect({ groupOf: () => group, kernels: "unknown" })
    )
  )
