/** Checkpoints in a Postgres database, one row for each. They may share it with the stores of runs. */
import type * as PgClient from "@effect/sql-pg/PgClient"
import type { InvalidOptions } from "@seawall/core"
import { SettingsSchema } from "@seawall/core/settings"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Schema from "effect/Schema"
import type { CheckpointStoreError } from "../CheckpointErrors.ts"
import * as CheckpointStore from "../CheckpointStore.ts"
import { makeStore, optionFields } from "../internal/checkpoint/store.ts"
import type { RunStoreError } from "../RunErrors.ts"
import { asCheckpointError, makeBackend, MAX_CHECKPOINT_BYTES } from "./internal/checkpoints.ts"
import { type Client, clientFromContext, ownClient } from "./internal/client.ts"
import { openDatabase } from "./internal/database.ts"
import { type ConnectionOptions, databaseFields, type DatabaseOptions, databaseRule } from "./internal/options.ts"

/** The default of `maxBytes` is 512 MiB, which is also the most. */
export interface StoreOptions extends CheckpointStore.Options, DatabaseOptions {}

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
      const [client, options] = yield* connect
      const backend = makeBackend(yield* openDatabase(client, options))
      return makeStore(backend, {
        compression: options.compression,
        maxBytes: options.maxBytes ?? MAX_CHECKPOINT_BYTES
      })
    }).pipe(Effect.catchTag("RunStoreError", asCheckpointError))
  )

/** Connects, brings the tables up to date, and provides the `CheckpointStore`. */
export const layer = (options: Options): Provides<never> =>
  layerOn(ownClient<StoreOptions>(SUBJECT, options, fields, databaseRule))

/** As `layer`, on the application's own client. The store never takes part in its transactions. */
export const layerWithClient = (options: StoreOptions = {}): Provides<PgClient.PgClient> =>
  layerOn(clientFromContext<StoreOptions>(SUBJECT, options, fields, databaseRule))
