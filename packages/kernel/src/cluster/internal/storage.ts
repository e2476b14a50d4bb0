/** The tables in which runners find each other and lease their shards. */
import { Timeout } from "@seawall/core"
import * as Cause from "effect/Cause"
import { RunnerStorage } from "effect/cluster/RunnerStorage"
import * as ShardingConfig from "effect/cluster/ShardingConfig"
import * as SqlRunnerStorage from "effect/cluster/SqlRunnerStorage"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Schedule from "effect/Schedule"
import * as Scope from "effect/Scope"
import * as Semaphore from "effect/Semaphore"
import { SqlClient } from "effect/sql/SqlClient"
import { isSqlError } from "effect/sql/SqlError"
import { messageOf } from "../../internal/messageOf.ts"
import type { OwnClient } from "../../postgres/internal/client.ts"
import { describeFault, explain, type Fault } from "../../postgres/internal/errors.ts"
import { ClusterStartFailed } from "./errors.ts"
import { statementClient } from "./statementClient.ts"

type Storage = RunnerStorage["Service"]

/** Runners of different releases must agree on it, so it can never change. */
const TABLES = "seawall_cluster"

/** The driver's own errors are not passed on, since they can hold the URL. */
const faultOf = (error: unknown): Pick<Fault, "problem" | "state" | "tls"> => {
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

/** Each release is a commit, and takes its turn with the renewals of the leases. Queued together, they would time all out. */
const releasingInTurn = (storage: Storage): Storage => {
  const turn = Semaphore.makeUnsafe(1)
  return { ...storage, release: (address, shard) => turn.withPermit(storage.release(address, shard)) }
}

/**
 * Sharding knows a runner by its address alone. One that came back with other kernels before its lease had ended would
 * keep its old kernels' shards for good, and do nothing for them. So it is left out once, and then joins as a new one.
 */
const noticingGroups = (storage: Storage): Storage => {
  let known = new Map<string, string>()
  const getRunners = Effect.map(storage.getRunners, (runners) => {
    const before = known
    known = new Map(runners.map(([{ address, groups }]) => [String(address), groups.toSorted().join()]))
    const isSame = (address: string) => !before.has(address) || before.get(address) === known.get(address)
    return runners.filter(([{ address }]) => isSame(String(address)))
  })
  return { ...storage, getRunners }
}

const makeStorage = Effect.fnUntraced(function* ({ sql, services }: OwnClient, schema: string | undefined) {
  const options = { prefix: schema === undefined ? TABLES : `${schema}.${TABLES}` }
  yield* Effect.provideContext(Layer.build(SqlRunnerStorage.layerMigrations(options)), services)
  const built = yield* Effect.provideServiceEffect(
    Layer.build(SqlRunnerStorage.layerStorage(options)),
    SqlClient,
    statementClient(sql)
  )
  return Context.get(built, RunnerStorage)
})

export const openStorage = (
  client: OwnClient,
  schema: string | undefined,
  config: ShardingConfig.ShardingConfig["Service"]
): Effect.Effect<Storage, ClusterStartFailed, Scope.Scope> =>
  makeStorage(client, schema ?? client.schema).pipe(
    Effect.provideService(ShardingConfig.ShardingConfig, config),
    inChildScope,
    Effect.map(releasingInTurn),
    Effect.map(noticingGroups),
    Effect.raceFirst(Effect.andThen(Timeout.sleep("30 seconds"), Effect.fail(new Cause.TimeoutError()))),
    Effect.catchCause((cause) => Effect.fail(faultOf(Cause.squash(cause)))),
    Effect.retry({ while: ({ state }) => state === NO_SCHEMA, schedule: Schedule.spaced(250), times: 20 }),
    Effect.mapError(
      (fault) =>
        new ClusterStartFailed({
          reason: "database",
          message: `The cluster's database ${describeFault(client, fault)}`
        })
    )
  )
