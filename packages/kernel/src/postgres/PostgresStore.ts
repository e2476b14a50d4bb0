/** The logs and snapshots of durable runs in a Postgres database, which processes on many machines may share. */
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
import { type Client, clientFromContext, ownClient } from "./internal/client.ts"
import { openDatabase } from "./internal/database.ts"
import { type ConnectionOptions, databaseFields, type DatabaseOptions, databaseRule } from "./internal/options.ts"
import { makeEventStore, makeSnapshotStore } from "./internal/stores.ts"
import { parseUrl } from "./internal/url.ts"

export type { ConnectionOptions }

/** The options that apply whichever client is used. */
export interface StoreOptions extends DatabaseOptions {
  /** How often to look for what other processes have written. The default is 1 second. */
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

/** Connects, and brings the tables up to date. Closing the layer first commits the appends that are waiting. */
export const layer = (options: Options): Layer.Layer<Stores, RunStoreError | InvalidOptions> =>
  Layer.effectContext(Effect.flatMap(ownClient<StoreOptions>(SUBJECT, options, fields, databaseRule), open))

/** As `layer`, on the application's own client. The stores never take part in its transactions. */
export const layerWithClient = (
  options: StoreOptions = {}
): Layer.Layer<Stores, RunStoreError | InvalidOptions, PgClient.PgClient> =>
  Layer.effectContext(Effect.flatMap(clientFromContext<StoreOptions>(SUBJECT, options, fields, databaseRule), open))

/** A client that reads its URL and PGPASSWORD as `layer` does, to share with `layerWithClient`. It connects when used. */
export const layerClient = (
  options: ConnectionOptions
): Layer.Layer<PgClient.PgClient | SqlClient.SqlClient, RunStoreError | InvalidOptions> =>
  Layer.effectContext(Effect.map(ownClient<object>(SUBJECT, options, {}), ([{ services }]) => services))

/** A URL's user, host, port and database, fit to print. A malformed one fails with what it must be, and is not quoted. */
export const describeUrl = (url: string | Redacted.Redacted): Result.Result<string, string> =>
  Result.map(parseUrl(url), ({ label }) => label)
