/** The tables in which runners register and lease their shards. */
import * as PgClient from "@effect/sql-pg/PgClient"
import { Timeout } from "@seawall/core"
import * as Cause from "effect/Cause"
import { RunnerStorage } from "effect/cluster/RunnerStorage"
import * as ShardingConfig from "effect/cluster/ShardingConfig"
import * as SqlRunnerStorage from "effect/cluster/SqlRunnerStorage"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Reactivity from "effect/reactivity/Reactivity"
import * as Schedule from "effect/Schedule"
import * as Scope from "effect/Scope"
import * as Semaphore from "effect/Semaphore"
import * as SqlClient from "effect/sql/SqlClient"
import type { Connection } from "effect/sql/SqlConnection"
import { isSqlError } from "effect/sql/SqlError"
import * as Stream from "effect/Stream"
import { messageOf } from "../../internal/messageOf.ts"
import type { OwnedClient } from "../../postgres/internal/client.ts"
import { type Borrow, borrowWritable } from "../../postgres/internal/connections.ts"
import { describeFault, toFault, type Fault } from "../../postgres/internal/errors.ts"
import { ClusterStartFailed } from "../ClusterErrors.ts"

type Storage = RunnerStorage["Service"]

/** The tables' prefix. Runners of different releases must agree on it, so it can never change. */
const TABLE_PREFIX = "seawall_cluster"

/** The driver's own errors are not passed on, since they can hold the URL. */
const faultOf = (error: unknown): Pick<Fault, "problem" | "state" | "tls"> => {
  if (isSqlError(error)) return toFault(error)
  if (error instanceof Error && error.cause !== undefined) return faultOf(error.cause)
  return {
    problem: Cause.isTimeoutError(error)
      ? "did not answer in time. Check the server and the network."
      : `failed: ${messageOf(error)}`
  }
}

/** Postgres's code for a missing schema. A store that is opening at the same time may be about to create it. */
const NO_SCHEMA = "3F000"

/** The storage forks each statement into its scope, which must still be open while sharding releases its shards. */
const inChildScope = <A, E>(effect: Effect.Effect<A, E, Scope.Scope>): Effect.Effect<A, E, Scope.Scope> =>
  Effect.flatMap(Effect.flatMap(Effect.scope, Scope.fork), (child) => Scope.provide(effect, child))

/** Releases shards one at a time. Each release is a commit, and queued all at once they would make lease renewals time out. */
const serializeReleases = (storage: Storage): Storage => {
  const lock = Semaphore.makeUnsafe(1)
  return { ...storage, release: (address, shard) => lock.withPermit(storage.release(address, shard)) }
}

/**
 * Sharding identifies a runner by its address alone. A runner that restarted with other kernels within its lease would keep
 * its old kernels' shards forever without serving them. So it is omitted from the list once, and rejoins as a new runner.
 */
const detectGroupChanges = (storage: Storage): Storage => {
  let known = new Map<string, string>()
  const getRunners = Effect.map(storage.getRunners, (runners) => {
    const before = known
    known = new Map(runners.map(([{ address, groups }]) => [String(address), groups.toSorted().join()]))
    const isSame = (address: string) => !before.has(address) || before.get(address) === known.get(address)
    return runners.filter(([{ address }]) => isSame(String(address)))
  })
  return { ...storage, getRunners }
}

const connectionOver = (borrow: Borrow): Connection => ({
  execute: (...args) => borrow((connection) => connection.execute(...args)),
  executeRaw: (...args) => borrow((connection) => connection.executeRaw(...args)),
  executeValues: (...args) => borrow((connection) => connection.executeValues(...args)),
  executeValuesUnprepared: (...args) => borrow((connection) => connection.executeValuesUnprepared(...args)),
  executeUnprepared: (...args) => borrow((connection) => connection.executeUnprepared(...args)),
  executeStream: (...args) => Stream.fromIterableEffect(borrow((connection) => connection.execute(...args)))
})

/**
 * A client that borrows a connection for each statement, as the stores do, so that lease renewals also stop using
 * connections that are read-only or too old. It supports no transactions, and leases in a table need none.
 */
const statementClient = (pool: PgClient.PgClient): Effect.Effect<SqlClient.SqlClient> => {
  const borrow = borrowWritable(pool)
  return SqlClient.make({
    driver: "pg",
    compiler: PgClient.makeCompiler(),
    spanAttributes: [],
    acquirer: Effect.succeed(connectionOver(borrow)),
    // The connection that the storage reserves for leases runs one statement at a time, like a real connection.
    transactionAcquirer: Effect.map(Semaphore.make(1), (lock) => connectionOver((use) => lock.withPermit(borrow(use))))
  }).pipe(Effect.provide(Reactivity.layer))
}

const makeStorage = Effect.fnUntraced(function* ({ sql, services }: OwnedClient, schema: string | undefined) {
  const options = { prefix: schema === undefined ? TABLE_PREFIX : `${schema}.${TABLE_PREFIX}` }
  yield* Effect.provideContext(Layer.build(SqlRunnerStorage.layerMigrations(options)), services)
  const built = yield* Effect.provideServiceEffect(
    Layer.build(SqlRunnerStorage.layerStorage(options)),
    SqlClient.SqlClient,
    statementClient(sql)
  )
  return Context.get(built, RunnerStorage)
})

export const openStorage = (
  client: OwnedClient,
  schema: string | undefined,
  config: ShardingConfig.ShardingConfig["Service"]
): Effect.Effect<Storage, ClusterStartFailed, Scope.Scope> =>
  makeStorage(client, schema ?? client.schema).pipe(
    Effect.provideService(ShardingConfig.ShardingConfig, config),
    inChildScope,
    Effect.map(serializeReleases),
    Effect.map(detectGroupChanges),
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
