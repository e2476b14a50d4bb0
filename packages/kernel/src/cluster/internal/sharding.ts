/** Effect's sharding on Postgres and sockets, with settings for a quick failover. Nothing is read from the environment. */
import * as NodeClusterSocket from "@effect/platform-node/NodeClusterSocket"
import * as NodeSocketServer from "@effect/platform-node/NodeSocketServer"
import type { InvalidOptions } from "@seawall/core"
import { SettingsSchema } from "@seawall/core/config"
import * as Cause from "effect/Cause"
import * as MessageStorage from "effect/cluster/MessageStorage"
import { RunnerAddress } from "effect/cluster/RunnerAddress"
import * as RunnerHealth from "effect/cluster/RunnerHealth"
import * as RunnerServer from "effect/cluster/RunnerServer"
import { RunnerStorage } from "effect/cluster/RunnerStorage"
import type { Sharding } from "effect/cluster/Sharding"
import * as ShardingConfig from "effect/cluster/ShardingConfig"
import * as SqlRunnerStorage from "effect/cluster/SqlRunnerStorage"
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import * as RpcSerialization from "effect/rpc/RpcSerialization"
import * as RpcServer from "effect/rpc/RpcServer"
import * as Schedule from "effect/Schedule"
import * as Scope from "effect/Scope"
import * as Semaphore from "effect/Semaphore"
import { SocketServer } from "effect/socket/SocketServer"
import type { SqlClient } from "effect/sql/SqlClient"
import { isSqlError } from "effect/sql/SqlError"
import { createHash } from "node:crypto"
import { messageOf } from "../../internal/run/entries.ts"
import type { Connect } from "../../internal/run/placement.ts"
import { ownClient } from "../../postgres/internal/client.ts"
import { explain, type Fault } from "../../postgres/internal/errors.ts"
import { type Address, parseAddress } from "./address.ts"
import { makeConnect, type Role } from "./connect.ts"
import { ClusterStartFailed } from "./errors.ts"
import { clientFields, type ClientOptions, leaseRule, type Options, runnerFields, runnerRules } from "./options.ts"

type Config = ShardingConfig.ShardingConfig["Service"]
type Started = Effect.Effect<Connect, ClusterStartFailed | InvalidOptions, Scope.Scope>

interface Database {
  readonly services: Context.Context<SqlClient>
  readonly label: string
}

// Runners of different releases must agree on these three, so they can never change.
const TABLES = "seawall_cluster"
const SHARDS = 128
/** Each kernel has its own shards, so only runners that have it get them. A group's name must be short and plain. */
const groupOf = (kernel: string): string => createHash("sha256").update(kernel).digest("hex").slice(0, 32)

const configOf = ({ lease = 5000 }: Pick<ClientOptions, "lease">): Config => ({
  ...ShardingConfig.defaults,
  runnerAddress: Option.none(),
  shardsPerGroup: SHARDS,
  // Leases in a table end by the server's clock whatever becomes of a connection, and outlast a restart of the server.
  shardLockDisableAdvisory: true,
  shardLockExpiration: SettingsSchema.toMillis(lease),
  shardLockRefreshInterval: Math.floor(SettingsSchema.toMillis(lease) / 3),
  refreshAssignmentsInterval: 500,
  // It is also the pause after a failure to take shards.
  entityMessagePollInterval: 1000,
  // Each kernel's concurrency bounds them.
  maxResidentEntities: "unbounded",
  simulateRemoteSerialization: false
})

/** The driver's own errors are not passed on, since they can hold the URL. */
const faultOf = (error: unknown): Pick<Fault, "problem" | "state"> => {
  if (isSqlError(error)) return explain(error)
  if (error instanceof Error && error.cause !== undefined) return faultOf(error.cause)
  return {
    problem: Cause.isTimeoutError(error)
      ? "did not answer in time. Check the server and the network."
      : `failed: ${messageOf(error)}`
  }
}

/** Postgres's code for a schema that is not there. A store that is being opened beside the cluster may be making it. */
const NO_SCHEMA = "3F000"

/** The storage forks each statement into its scope, which must still be open while sharding gives up its shards. */
const inChildScope = <A, E>(effect: Effect.Effect<A, E, Scope.Scope>): Effect.Effect<A, E, Scope.Scope> =>
  Effect.flatMap(Effect.flatMap(Effect.scope, Scope.fork), (child) => Scope.provide(effect, child))

/** Each release is a commit on the one connection that renews the leases. Queued together, they would time all out. */
const releasingInTurn = (storage: RunnerStorage["Service"]): RunnerStorage["Service"] => {
  const turn = Semaphore.makeUnsafe(1)
  return { ...storage, release: (address, shard) => turn.withPermit(storage.release(address, shard)) }
}

const openStorage = ({ services, label }: Database, schema: string | undefined, config: Config) =>
  SqlRunnerStorage.make({ prefix: schema === undefined ? TABLES : `${schema}.${TABLES}` }).pipe(
    Effect.provideContext(services),
    Effect.provideService(ShardingConfig.ShardingConfig, config),
    inChildScope,
    Effect.map(releasingInTurn),
    Effect.timeout("30 seconds"),
    Effect.catchCause((cause) => Effect.fail(faultOf(Cause.squash(cause)))),
    Effect.retry({ while: ({ state }) => state === NO_SCHEMA, schedule: Schedule.spaced(250), times: 20 }),
    Effect.mapError(
      ({ problem }) =>
        new ClusterStartFailed({ reason: "database", message: `The cluster's database ${label} ${problem}` })
    )
  )

/** Messages are never stored, because the runs are. A runner is alive for as long as it renews its lease. */
const partsOf = (config: Config, storage: RunnerStorage["Service"]) =>
  Layer.mergeAll(
    NodeClusterSocket.layerClientProtocol,
    MessageStorage.layerNoop,
    RunnerHealth.layerNoop,
    Layer.succeed(RunnerStorage, storage),
    Layer.succeed(ShardingConfig.ShardingConfig, config)
  ).pipe(Layer.provideMerge(RpcSerialization.layerNdjsonWith({ maxBufferSize: 1024 * 1024 })))

/** It is built afresh, so that it shares nothing with a sharding of the application's own. */
const connectOn = (sharding: Layer.Layer<Sharding>, kernels: Role["kernels"]) =>
  Effect.flatMap(Layer.build(Layer.fresh(sharding)), (built) =>
    Effect.provideContext(makeConnect({ groupOf, kernels }), built)
  )

const connectTo = <O>(
  options: ClientOptions,
  fields: SettingsSchema.FieldsOf<O>,
  rules: ReadonlyArray<SettingsSchema.Rule<O>>
) =>
  Effect.catchTag(
    ownClient<O>("Cluster", options, fields, ...rules),
    "RunStoreError",
    ({ message }) => new ClusterStartFailed({ reason: "database", message })
  )

export const startClient: (options: ClientOptions) => Started = Effect.fnUntraced(function* (given) {
  const [client, options] = yield* connectTo(given, clientFields, [leaseRule])
  const config = configOf(options)
  const storage = yield* openStorage(client, options.schema, config)
  return yield* connectOn(Layer.provide(RunnerServer.layerClientOnly, partsOf(config, storage)), "none")
})

const addressOf = (checked: string): Address => Option.getOrThrow(Option.fromUndefinedOr(parseAddress(checked)))

export const startRunner: (options: Options) => Started = Effect.fnUntraced(function* (given) {
  const [client, options] = yield* connectTo(given, runnerFields, runnerRules)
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
      partsOf(config, yield* openStorage(client, options.schema, config)),
      Layer.succeed(SocketServer, server)
    ])
  )
  return yield* connectOn(sharding, kernels)
})
