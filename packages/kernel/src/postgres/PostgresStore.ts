/**
 * The logs and snapshots of durable runs in a Postgres database, which processes on many machines may share.
 *
 * **Example**
 *
 * ```ts
 * import { Runs } from "@seawall/kernel"
 * import { PostgresStore } from "@seawall/kernel/postgres"
 * import { Effect } from "effect"
 *
 * const Stores = PostgresStore.layer({ url: "postgres://app@db.internal/orders?sslmode=require", schema: "seawall" })
 *
 * export const blockedRuns = Effect.provide(Runs.list({ status: "blocked" }), Stores)
 * ```
 */
import type * as PgClient from "@effect/sql-pg/PgClient"
import type { DurationInput, InvalidOptions } from "@seawall/core"
import { SettingsSchema } from "@seawall/core/settings"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Redacted from "effect/Redacted"
import * as Result from "effect/Result"
import * as Schema from "effect/Schema"
import type * as SqlClient from "effect/sql/SqlClient"
import { EventStore } from "../EventStore.ts"
import type { RunStoreError } from "../RunErrors.ts"
import { SnapshotStore } from "../SnapshotStore.ts"
import { type Client, clientFromContext, databaseFields, databaseRule, makeClient } from "./internal/client.ts"
import { openDatabase } from "./internal/database.ts"
import { makeEventStore, makeSnapshotStore } from "./internal/stores.ts"
import { parseUrl } from "./internal/url.ts"

/** How to reach the database. */
export interface ConnectionOptions {
  /** A postgres:// or postgresql:// URL. If it has no password, PGPASSWORD is used. */
  readonly url: string | Redacted.Redacted
  /** The most connections to hold open. Default: 10. */
  readonly maxConnections?: number | undefined
}

/** The options that apply whichever client is used. */
export interface StoreOptions {
  /** The schema that holds the tables. Default: the URL's `seawall_schema`, or else the search path's. */
  readonly schema?: string | undefined
  /** Whether every write fails. Default: false. */
  readonly readOnly?: boolean | undefined
  /** Whether to create the tables, and `schema`, if they are missing. Default: true, unless `readOnly`. */
  readonly create?: boolean | undefined
  /** The timeout of one round trip, which gets a second more for each MiB that it moves. Default: 5 seconds. */
  readonly timeout?: DurationInput | undefined
  /** How long to retry while the server is unavailable or a run is locked. Default: 15 seconds. */
  readonly retryFor?: DurationInput | undefined
  /** How often to poll for other processes' writes. Default: 1 second. */
  readonly pollInterval?: DurationInput | undefined
}

/** What `layer` takes: the connection, and the options of the stores. */
export interface Options extends ConnectionOptions, StoreOptions {}

type Stores = EventStore | SnapshotStore

const SUBJECT = "PostgresStore"
const fields = { ...databaseFields, pollInterval: Schema.optional(SettingsSchema.positiveDuration) }

const open = Effect.fnUntraced(function* ([client, options]: readonly [Client, StoreOptions]) {
  const database = yield* openDatabase(client, options)
  const events = yield* makeEventStore(database, SettingsSchema.toMillis(options.pollInterval ?? 1000))
  return Context.make(EventStore, events).pipe(Context.add(SnapshotStore, makeSnapshotStore(database)))
})

/** Connects, and migrates the tables. Closing the layer first commits the pending appends. */
export const layer = (options: Options): Layer.Layer<Stores, RunStoreError | InvalidOptions> =>
  Layer.effectContext(Effect.flatMap(makeClient<StoreOptions>(SUBJECT, options, fields, databaseRule), open))

/** Like `layer`, on the application's own client. The stores never take part in its transactions. */
export const layerWithClient = (
  options: StoreOptions = {}
): Layer.Layer<Stores, RunStoreError | InvalidOptions, PgClient.PgClient> =>
  Layer.effectContext(Effect.flatMap(clientFromContext<StoreOptions>(SUBJECT, options, fields, databaseRule), open))

/** A client that reads its URL and PGPASSWORD as `layer` does, to share with `layerWithClient`. It connects when used. */
export const layerClient = (
  options: ConnectionOptions
): Layer.Layer<PgClient.PgClient | SqlClient.SqlClient, RunStoreError | InvalidOptions> =>
  Layer.effectContext(Effect.map(makeClient<object>(SUBJECT, options, {}), ([{ services }]) => services))

/** Returns a URL without its password and query, safe to print. If it is malformed, the failure does not quote it. */
export const describeUrl = (url: string | Redacted.Redacted): Result.Result<string, string> =>
  Result.map(parseUrl(url), ({ label }) => label)
