/** Where checkpoints are kept, by name. The store on files is in `@seawall/kernel/files`. */
import type { InvalidOptions } from "@seawall/core"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type { EncodeOptions } from "./internal/checkpoint/format/model.ts"
import { makeMemoryBackend, makeStore, type Store, validateOptions } from "./internal/checkpoint/store.ts"

/** A name is 1 to 240 of the ASCII letters, digits and `_ - . % ~`, and starts with a letter or a digit. */
export interface Service extends Store {}

/** `compression` applies to what is saved, and `maxBytes` to what is saved or loaded. */
export interface Options extends EncodeOptions {}

/** The store that a `CheckpointManager` writes to. */
export const CheckpointStore: Context.Service<CheckpointStore, Service> = Context.Service("seawall/CheckpointStore")

/** That service, among what an effect or a layer needs. */
export type CheckpointStore = "seawall/CheckpointStore"

/** A store that lasts as long as the process. It holds encoded files, so it behaves as the others do. */
export const makeMemory = (options: Options = {}): Effect.Effect<Service, InvalidOptions> =>
  Effect.map(validateOptions(options), (valid) => makeStore(makeMemoryBackend(), valid))

/** A store in memory with the default options, for tests. */
export const layerMemory: Layer.Layer<CheckpointStore> = Layer.sync(CheckpointStore, () =>
  makeStore(makeMemoryBackend(), {})
)
