/**
 * Checkpoints in a Postgres database, one row for each. They may share the database with the stores of runs.
 *
 * **Example**
 *
 * ```ts
 * import { CheckpointManager } from "@seawall/kernel"
 * import { PostgresCheckpointStore } from "@seawall/kernel/postgres"
 * import { Layer } from "effect"
 *
 * export const Checkpoints = CheckpointManager.layer({ keep: 3 }).pipe(
 *   Layer.provide(PostgresCheckpointStore.layer({ url: "postgres://app@db.internal/orders?sslmode=require" }))
 * )
 * ```
 */
import type * as PgClient from "@effect/sql-pg/PgClient"
import type { InvalidOptions, SizeInput } from "@seawall/core"
import { SettingsSchema } from "@seawall/core/settings"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Schema from "effect/Schema"
import type { CheckpointStoreError } from "../CheckpointErrors.ts"
import * as CheckpointStore from "../CheckpointStore.ts"
import { makeStore, optionFields } from "../internal/checkpoint/store.ts"
import type { RunStoreError } from "../RunErrors.ts"
import { asCheckpointError, makeBackend, MAX_CHECKPOINT_BYTES } from "./internal/checkpoints.ts"
import { type Client, clientFromContext, databaseFields, databaseRule, makeClient } from "./internal/client.ts"
import { openDatabase } from "./internal/database.ts"
import type { ConnectionOptions, StoreOptions as RunStoreOptions } from "./PostgresStore.ts"

/** The options that apply whichever client is used. */
export interface StoreOptions extends CheckpointStore.Options, Omit<RunStoreOptions, "pollInterval"> {
  /** The largest checkpoint to save or load, both as stored and decompressed. Default: 512 MiB, which is the most. */
  readonly maxBytes?: SizeInput | undefined
}

/** What `layer` takes: the connection, and the options of the store. */
export interface Options extends ConnectionOptions, StoreOptions {}

type Provides<R> = Layer.Layer<CheckpointStore.CheckpointStore, InvalidOptions | CheckpointStoreError, R>

const SUBJECT = "PostgresCheckpointStore"
const fields = {
  ...databaseFields,
  ...optionFields,
  maxBytes: Schema.optional(SettingsSchema.size(1, MAX_CHECKPOINT_BYTES))
}

const layerOn = <R>(connect: Effect.Effect<readonly [Client, StoreOptions], InvalidOptions | RunStoreError, R>) =>
  Layer.effect(
    CheckpointStore.CheckpointStore,
    Effect.gen(function* () {
      const [client, { compression, maxBytes = MAX_CHECKPOINT_BYTES, ...options }] = yield* connect
      return makeStore(makeBackend(yield* openDatabase(client, options)), { compression, maxBytes })
    }).pipe(Effect.catchTag("RunStoreError", asCheckpointError))
  )

/** Connects, migrates the tables, and provides the `CheckpointStore`. */
export const layer = (options: Options): Provides<never> =>
  layerOn(makeClient<StoreOptions>(SUBJECT, options, fields, databaseRule))

/** Like `layer`, on the application's own client. The store never takes part in its transactions. */
export const layerWithClient = (options: StoreOptions = {}): Provides<PgClient.PgClient> =>
  layerOn(clientFromContext<StoreOptions>(SUBJECT, options, fields, databaseRule))
