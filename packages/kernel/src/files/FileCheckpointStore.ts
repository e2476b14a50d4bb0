/**
 * Checkpoints as `<name>.rkcp` files in one folder. A crash or a full disk leaves the earlier ones intact.
 *
 * **Example**
 *
 * ```ts
 * import { CheckpointManager } from "@seawall/kernel"
 * import { FileCheckpointStore } from "@seawall/kernel/files"
 * import { Layer } from "effect"
 *
 * export const Checkpoints = CheckpointManager.layer({ keep: 3 }).pipe(
 *   Layer.provide(FileCheckpointStore.layer({ directory: "./checkpoints", compression: "zstd" }))
 * )
 * ```
 */
import { resolve } from "node:path"
import type { InvalidOptions } from "@seawall/core"
import { SettingsSchema } from "@seawall/core/settings"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Schema from "effect/Schema"
import type { CheckpointStoreError } from "../CheckpointErrors.ts"
import * as CheckpointStore from "../CheckpointStore.ts"
import { makeStore, optionFields } from "../internal/checkpoint/store.ts"
import { makeBackend } from "./internal/backend.ts"

/** Where and how the files are written. */
export interface Options extends CheckpointStore.Options {
  /** The folder, which is created if it is missing. */
  readonly directory: string
}

const path = { expected: "a folder's path" }
const schema = SettingsSchema.struct<Options>({
  ...optionFields,
  directory: Schema.String.annotate(path).check(Schema.isMinLength(1, path))
})

/** Opens the folder, and removes the temporary files that a crash has left in it. */
export const make: (options: Options) => Effect.Effect<CheckpointStore.Service, InvalidOptions | CheckpointStoreError> =
  Effect.fnUntraced(function* (input) {
    const options = yield* SettingsSchema.validate(schema, input, "FileCheckpointStore")
    return makeStore(yield* makeBackend(resolve(options.directory)), options)
  })

/** Provides the `CheckpointStore`. */
export const layer = (
  options: Options
): Layer.Layer<CheckpointStore.CheckpointStore, InvalidOptions | CheckpointStoreError> =>
  Layer.effect(CheckpointStore.CheckpointStore, make(options))
