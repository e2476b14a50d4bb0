/**
 * The logs and snapshots of durable runs in one SQLite file, which several processes on a machine may share.
 *
 * **Example**
 *
 * ```ts
 * import { Runs } from "@seawall/kernel"
 * import { SqliteStore } from "@seawall/kernel/sqlite"
 * import { Effect } from "effect"
 *
 * const Stores = SqliteStore.layer({ path: "./seawall.db", busyTimeout: "10 seconds" })
 *
 * export const blockedRuns = Effect.provide(Runs.list({ status: "blocked" }), Stores)
 * ```
 */
import { resolve } from "node:path"
import type { DurationInput, InvalidOptions } from "@seawall/core"
import { SettingsSchema } from "@seawall/core/settings"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Schema from "effect/Schema"
import { EventStore } from "../EventStore.ts"
import type { RunStoreError } from "../RunErrors.ts"
import { SnapshotStore } from "../SnapshotStore.ts"
import { openDatabase } from "./internal/database.ts"
import { makeEventStore, makeSnapshotStore } from "./internal/stores.ts"

/** Which file to open, and how. */
export interface Options {
  /** The file, on a local disk. */
  readonly path: string
  /** Whether every write fails. Default: false. */
  readonly readOnly?: boolean | undefined
  /** Whether to create the file and its folder if they are missing. Default: true, unless `readOnly`. */
  readonly create?: boolean | undefined
  /** How long to wait for another process's lock. Default: 5 seconds. */
  readonly busyTimeout?: DurationInput | undefined
  /** How often to poll for other processes' writes. Default: 1 second. */
  readonly pollInterval?: DurationInput | undefined
}

const file = { expected: "a file's path (for a store in memory, use layerMemory)" }
const schema = SettingsSchema.struct<Options>(
  {
    path: Schema.String.annotate(file).check(Schema.isPattern(/^(?!:memory:$)\P{Control}+$/u, file)),
    readOnly: Schema.optional(SettingsSchema.flag),
    create: Schema.optional(SettingsSchema.flag),
    busyTimeout: Schema.optional(SettingsSchema.duration),
    pollInterval: Schema.optional(SettingsSchema.positiveDuration)
  },
  ({ create, readOnly }) => create === true && readOnly === true && ["create", "cannot be true with readOnly"]
)

/** Opens the file and migrates its schema. Closing the layer first commits the pending writes. */
export const layer = (options: Options): Layer.Layer<EventStore | SnapshotStore, RunStoreError | InvalidOptions> =>
  Layer.effectContext(
    Effect.gen(function* () {
      const valid = yield* SettingsSchema.validate(schema, options, "SqliteStore")
      const readOnly = valid.readOnly ?? false
      const database = yield* openDatabase({
        path: resolve(valid.path),
        readOnly,
        create: valid.create ?? !readOnly,
        busyMillis: SettingsSchema.toMillis(valid.busyTimeout ?? 5000)
      })
      const events = makeEventStore(database, SettingsSchema.toMillis(valid.pollInterval ?? 1000))
      return Context.make(EventStore, events).pipe(Context.add(SnapshotStore, makeSnapshotStore(database)))
    })
  )
