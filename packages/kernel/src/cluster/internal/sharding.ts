/** Starts Effect's sharding on Postgres and sockets, tuned for a quick failover. Nothing is read from the environment. */
import * as NodeClusterSocket from "@effect/platform-node/NodeClusterSocket"
import * as NodeSocketServer from "@effect/platform-node/NodeSocketServer"
import type { InvalidOptions } from "@seawall/core"
import { SettingsSchema } from "@seawall/core/settings"
import * as MessageStorage from "effect/cluster/MessageStorage"
import { RunnerAddress } from "effect/cluster/RunnerAddress"
import * as RunnerHealth from "effect/cluster/RunnerHealth"
import * as RunnerServer from "effect/cluster/RunnerServer"
import { RunnerStorage } from "effect/cluster/RunnerStorage"
import type { Sharding } from "effect/cluster/Sharding"
import * as ShardingConfig from "effect/cluster/ShardingConfig"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import * as RpcSerialization from "effect/rpc/RpcSerialization"
import * as RpcServer from "effect/rpc/RpcServer"
import type * as Scope from "effect/Scope"
import { SocketServer } from "effect/socket/SocketServer"
import { createHash } from "node:crypto"
import { messageOf } from "../../internal/messageOf.ts"
import type { ConnectToCluster } from "../../internal/run/worker/ownership.ts"
import { invalidOption, makeClient } from "../../postgres/internal/client.ts"
import type { ClientOptions, Options } from "../Cluster.ts"
import { makeConnect, type ProcessRole } from "./connect.ts"
import { ClusterStartFailed } from "../ClusterErrors.ts"
import { clientFields, leaseRule, parseAddress, runnerFields, runnerRules } from "./options.ts"
import { openStorage } from "./storage.ts"

type Config = ShardingConfig.ShardingConfig["Service"]
type Started = Effect.Effect<ConnectToCluster, ClusterStartFailed | InvalidOptions, Scope.Scope>

// Runners of different releases must agree on these two, so they can never change.
const SHARDS = 128
/** Each kernel has its own shards, so only runners that have it get them. A group's name must be short and plain. */
const groupOf = (kernel: string): string => createHash("sha256").update(kernel).digest("hex").slice(0, 32)

const configOf = ({ lease = 5000 }: Pick<ClientOptions, "lease">): Config => ({
  ...ShardingConfig.defaults,
  runnerAddress: Option.none(),
  shardsPerGroup: SHARDS,
  // Unlike advisory locks, leases in a table expire by the server's clock, and survive a lost connection or a restart.
  shardLockDisableAdvisory: true,
  shardLockExpiration: SettingsSchema.toMillis(lease),
  shardLockRefreshInterval: Math.floor(SettingsSchema.toMillis(lease) / 3),
  refreshAssignmentsInterval: 500,
  // This is also the pause after a failure to acquire shards.
  entityMessagePollInterval: 1000,
  // Each kernel's `concurrency` already bounds its entities.
  maxResidentEntities: "unbounded",
  simulateRemoteSerialization: false
})

/** Messages are never stored, because the runs are. A runner is alive for as long as it renews its lease. */
const shardingDependencies = (config: Config, storage: RunnerStorage["Service"]) =>
  Layer.mergeAll(
    NodeClusterSocket.layerClientProtocol,
    MessageStorage.layerNoop,
    RunnerHealth.layerNoop,
    Layer.succeed(RunnerStorage, storage),
    Layer.succeed(ShardingConfig.ShardingConfig, config)
  ).pipe(Layer.provideMerge(RpcSerialization.layerNdjsonWith({ maxBufferSize: 1024 * 1024 })))

/** The layer is built with `Layer.fresh`, so that it shares nothing with the application's own sharding. */
const buildSharding = (sharding: Layer.Layer<Sharding>, config: Config, kernels: ProcessRole["kernels"]) =>
  Effect.flatMap(Layer.build(Layer.fresh(sharding)), (built) =>
    makeConnect({ groupOf, kernels }).pipe(
      Effect.provideService(ShardingConfig.ShardingConfig, config),
      Effect.provideContext(built)
    )
  )

const openDatabase = <O>(
  options: ClientOptions,
  fields: SettingsSchema.FieldsOf<O>,
  rules: ReadonlyArray<SettingsSchema.Rule<O>>
) =>
  Effect.catchTag(
    makeClient<O>("Cluster", options, fields, ...rules),
    "RunStoreError",
    ({ message }) => new ClusterStartFailed({ reason: "database", message })
  ).pipe(
    Effect.filterOrFail(
      ([{ schema = "" }]) => options.schema !== undefined || !schema.includes("."),
      () => invalidOption("Cluster", "url", "must have a seawall_schema with no dot")
    )
  )

export const startClient: (options: ClientOptions) => Started = Effect.fnUntraced(function* (given) {
  const [client, options] = yield* openDatabase(given, clientFields, [leaseRule])
  const config = configOf(options)
  const storage = yield* openStorage(client, options.schema, config)
  const sharding = Layer.provide(RunnerServer.layerClientOnly, shardingDependencies(config, storage))
  return yield* buildSharding(sharding, config, "none")
})

const addressOf = (checked: string) => Option.getOrThrow(Option.fromUndefinedOr(parseAddress(checked)))

export const startRunner: (options: Options) => Started = Effect.fnUntraced(function* (given) {
  const [client, options] = yield* openDatabase(given, runnerFields, runnerRules)
  const { listen, advertise = listen, handover = 15_000 } = options
  const server = yield* Effect.mapError(NodeSocketServer.make(addressOf(listen)), ({ reason }) => {
    const message = `The runner cannot listen on ${listen} (${messageOf(reason.cause)}). Choose another address.`
    return new ClusterStartFailed({ reason: "listen", message })
  })
  const { host, port } = addressOf(advertise)
  const bound = server.address._tag === "UnixPathAddress" ? 0 : server.address.port

  const kernels = [...new Set(options.kernels.map(({ kernelName }) => kernelName))]
  const groups = kernels.map(groupOf)
  const config: Config = {
    ...configOf(options),
    runnerAddress: Option.some(RunnerAddress.make({ host, port: port || bound })),
    availableShardGroups: groups,
    assignedShardGroups: groups,
    entityTerminationTimeout: SettingsSchema.toMillis(handover)
  }
  const sharding = RunnerServer.layerWithClients.pipe(
    Layer.provide(RpcServer.layerProtocolSocketServer),
    Layer.provide([
      shardingDependencies(config, yield* openStorage(client, options.schema, config)),
      Layer.succeed(SocketServer, server)
    ])
  )
  return yield* buildSharding(sharding, config, kernels)
})
