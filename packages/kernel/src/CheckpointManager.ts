/** Takes each actor's checkpoints on a schedule, keeps the last few, and finds the latest sound one after a restart. */
import type { InvalidOptions } from "@seawall/core"
import * as Context from "effect/Context"
import type * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import { CheckpointStore } from "./CheckpointStore.ts"
import { makeManager } from "./internal/checkpoint/manager/make.ts"
import type { Manager, Options } from "./internal/checkpoint/manager/types.ts"

export type { ActorId, Entry, Loaded, LoadError, Options, Registration } from "./internal/checkpoint/manager/types.ts"
export type { Request, SaveError, Settings, Stats } from "./internal/checkpoint/manager/types.ts"

/** What a manager can do. */
export interface Service extends Manager {}

/** The manager that actors register with. */
export const CheckpointManager: Context.Service<CheckpointManager, Service> =
  Context.Service("seawall/CheckpointManager")

/** That service, among what an effect or a layer needs. */
export type CheckpointManager = "seawall/CheckpointManager"

/** Makes a manager, which takes snapshots by itself until the scope closes. */
export const make = (options: Options = {}): Effect.Effect<Service, InvalidOptions, CheckpointStore | Scope.Scope> =>
  CheckpointStore.use((store) => makeManager(store, options))

/** Provides a running manager. */
export const layer = (options?: Options): Layer.Layer<CheckpointManager, InvalidOptions, CheckpointStore> =>
  Layer.effect(CheckpointManager, make(options))
