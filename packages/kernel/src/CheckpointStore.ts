/**
 * The service that stores checkpoints by name. `@seawall/kernel/files` and `@seawall/kernel/postgres` implement it.
 *
 * **Example**
 *
 * ```ts
 * import { Checkpoint, CheckpointStore } from "@seawall/kernel"
 * import { Effect } from "effect"
 *
 * export const saveAndList = Effect.gen(function* () {
 *   const store = yield* CheckpointStore.CheckpointStore
 *   yield* store.save("wave-42", Checkpoint.make({ kernelId: "wave", currentStep: 42 }))
 *   return yield* store.list("wave-")
 * }).pipe(Effect.provide(CheckpointStore.layerMemory))
 * ```
 */
import type { InvalidOptions, SizeInput } from "@seawall/core"
import { SettingsSchema } from "@seawall/core/settings"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type { Checkpoint, Delta, Preamble } from "./Checkpoint.ts"
import type { CheckpointStoreError, InvalidCheckpoint } from "./CheckpointErrors.ts"
import { makeMemoryBackend, makeStore, optionFields } from "./internal/checkpoint/store.ts"

/** A checkpoint store. A name is 1 to 240 ASCII letters, digits and `_ - . % ~`, and starts with a letter or digit. */
export interface Service {
  /**
   * Stores a checkpoint atomically, replacing any of that name, and returns once it is durable. The chunks' bytes must
   * not change until then: rather than store a mix, the save fails with the reason `changed`.
   */
  readonly save: (
    name: string,
    checkpoint: Checkpoint | Delta
  ) => Effect.Effect<void, CheckpointStoreError | InvalidCheckpoint>
  /** Reads and checks a checkpoint or delta. The caller owns its bytes. */
  readonly load: (name: string) => Effect.Effect<Checkpoint | Delta, CheckpointStoreError | InvalidCheckpoint>
  /** Reads the header and metadata alone. That is quick, but the checksum is not checked. */
  readonly peek: (name: string) => Effect.Effect<Preamble, CheckpointStoreError | InvalidCheckpoint>
  /** The names that start with `prefix`, in string order, whether or not their checkpoints are intact. */
  readonly list: (prefix?: string) => Effect.Effect<ReadonlyArray<string>, CheckpointStoreError>
  /** Does nothing if there is no such checkpoint. */
  readonly delete: (name: string) => Effect.Effect<void, CheckpointStoreError>
  readonly exists: (name: string) => Effect.Effect<boolean, CheckpointStoreError>
}

/** The options of every checkpoint store. */
export interface Options {
  /** The largest checkpoint to save or load, both as stored and decompressed. Default: 1 GiB, as in ringkernel. */
  readonly maxBytes?: SizeInput | undefined
  /** How checkpoints are saved. Default: `none`, because ringkernel cannot read `zstd`. */
  readonly compression?: "none" | "zstd" | undefined
}

/** The store that a `CheckpointManager` writes to. */
export const CheckpointStore: Context.Service<CheckpointStore, Service> = Context.Service("seawall/CheckpointStore")

/** The identifier of that service, as it appears in the requirements of an effect or a layer. */
export type CheckpointStore = "seawall/CheckpointStore"

const optionsSchema = SettingsSchema.struct<Options>(optionFields)

/** Creates a store in memory. It holds encoded files, so it behaves as the other stores do. */
export const makeMemory = (options: Options = {}): Effect.Effect<Service, InvalidOptions> =>
  Effect.map(SettingsSchema.validate(optionsSchema, options, "CheckpointStore"), (valid) =>
    makeStore(makeMemoryBackend(), valid)
  )

/** A store in memory with the default options, for tests. */
export const layerMemory: Layer.Layer<CheckpointStore> = Layer.sync(CheckpointStore, () =>
  makeStore(makeMemoryBackend(), {})
)
