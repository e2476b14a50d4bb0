/**
 * Takes each actor's checkpoints on a schedule, keeps the last few, and finds the latest intact one after a restart.
 *
 * **Example**
 *
 * ```ts
 * import { Checkpoint, CheckpointManager } from "@seawall/kernel"
 * import { Effect } from "effect"
 *
 * declare const cells: Float64Array
 *
 * export const checkpointWave = Effect.gen(function* () {
 *   const manager = yield* CheckpointManager.CheckpointManager
 *   const snapshot = Effect.sync(() => Checkpoint.addMemory(Checkpoint.make(), "cells", cells.slice()))
 *   yield* manager.register("wave", { snapshot, interval: "10 seconds" })
 * })
 * ```
 */
import type { DurationInput, InvalidOptions } from "@seawall/core"
import * as Context from "effect/Context"
import type * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import type { Checkpoint } from "./Checkpoint.ts"
import type {
  CheckpointRegistrationError,
  CheckpointStoreError,
  InvalidCheckpoint,
  NoUsableCheckpoint
} from "./CheckpointErrors.ts"
import { CheckpointStore } from "./CheckpointStore.ts"
import { makeManager } from "./internal/checkpoint/manager/make.ts"

/** An actor's identity across restarts: a name, or the number of a ringkernel slot. `7` and `"7"` are the same. */
export type ActorId = string | number

/** The settings of a manager, which `reconfigure` can change. */
export interface Settings {
  /** The time from the end of an actor's snapshot to the start of its next. Default: 30 seconds. */
  readonly interval?: DurationInput | undefined
  /** Whether snapshots are taken on the schedule. `save`, `request` and loading work either way. Default: true. */
  readonly enabled?: boolean | undefined
  /** How many checkpoints each actor keeps, besides the bases of their deltas. Default: 5. */
  readonly keep?: number | undefined
  /** At least one checkpoint in this many is full, so 1 turns deltas off. Default: `keep - 1`, and at least 1. */
  readonly fullEvery?: number | undefined
  /** How long a request may stay pending. Writing its checkpoint does not count. Default: 1 minute. */
  readonly requestTimeout?: DurationInput | undefined
}

/** What `make` and `layer` take: the settings, and how checkpoints are named. */
export interface Options extends Settings {
  /** The start of every checkpoint's name. Default: `checkpoint`, as in ringkernel. */
  readonly prefix?: string | undefined
}

/** How and how often an actor's snapshots are taken. */
export interface Registration<R = never> {
  /**
   * Returns the actor's checkpoint, or `undefined` to skip this one. The manager runs it for each request, in a scope
   * that stays open until the checkpoint is written. The chunks' bytes must not change until that scope closes: pause
   * the actor for the scope, or return a copy. The effect is interrupted if the request expires or is cancelled.
   *
   * Without `snapshot`, take the actor's requests from `poll`, and pass each to `complete`.
   */
  readonly snapshot?: Effect.Effect<Checkpoint | undefined, unknown, R> | undefined
  /** Default: the manager's `interval`. */
  readonly interval?: DurationInput | undefined
}

/** A request for one snapshot of one actor. */
export interface Request {
  readonly id: number
  readonly actor: ActorId
}

/** A checkpoint in storage. */
export interface Entry {
  /** The checkpoint's name in the `CheckpointStore`. */
  readonly name: string
  readonly step: bigint
  readonly kind: "full" | "delta"
}

/** A checkpoint that has been read and checked. It is whole, even where it is stored as a delta. */
export interface Loaded extends Entry {
  readonly checkpoint: Checkpoint
}

/** A manager's statistics at one instant. */
export interface Stats {
  readonly registered: number
  /** Pending requests, and checkpoints that are being written. */
  readonly pending: number
  readonly completed: number
  /** Snapshots that failed, could not be written, or expired. */
  readonly failed: number
  /** The part of `failed` that expired. */
  readonly expired: number
  readonly cancelled: number
  /** Damaged checkpoints that loading has skipped. */
  readonly damaged: number
}

/** Why a checkpoint was not stored. */
export type SaveError = CheckpointStoreError | InvalidCheckpoint

/** Why an actor's state could not be read. None of these means that it has none. */
export type LoadError = CheckpointStoreError | InvalidCheckpoint | NoUsableCheckpoint

/** What a manager can do. */
export interface Service {
  /** Takes snapshots of an actor until the scope closes. The first is due one interval from now. */
  readonly register: <R = never>(
    actor: ActorId,
    registration?: Registration<R>
  ) => Effect.Effect<void, CheckpointRegistrationError | InvalidOptions, Scope.Scope | R>
  /** Ends a registration and cancels its request, but keeps its checkpoints. Returns whether there was one. */
  readonly unregister: (actor: ActorId) => Effect.Effect<boolean>
  /**
   * Stores a checkpoint now, and returns once it is durable. The chunks' bytes must not change until then. The actor
   * need not be registered. This never waits for a `snapshot`, so it is safe to call while the actor is paused.
   */
  readonly save: (actor: ActorId, checkpoint: Checkpoint) => Effect.Effect<Entry, SaveError>
  /** Issues a request for each actor that is due, has no `snapshot` of its own, and has nothing pending. */
  readonly poll: Effect.Effect<ReadonlyArray<Request>>
  /** Requests a snapshot now, due or not. If the actor has a pending request, returns that one. */
  readonly request: (actor: ActorId) => Effect.Effect<Request, CheckpointRegistrationError>
  /** Stores a request's checkpoint, as `save` does. Returns none, and stores nothing, if it is no longer pending. */
  readonly complete: (request: Request, checkpoint: Checkpoint) => Effect.Effect<Option.Option<Entry>, SaveError>
  /** Reports that the snapshot could not be taken. Returns whether the request was still pending. */
  readonly fail: (request: Request, cause: unknown) => Effect.Effect<boolean>
  /** Cancels a request, and returns whether it was still pending. */
  readonly cancel: (request: Request) => Effect.Effect<boolean>
  /** Cancels every pending request, and returns how many there were. */
  readonly cancelAll: Effect.Effect<number>
  /**
   * Returns the last checkpoint written, skipping damaged ones with a warning. Returns none only if the actor has no
   * checkpoint at all. With `before`, considers only those written before that one.
   */
  readonly loadLatest: (
    actor: ActorId,
    options?: { readonly before?: Pick<Entry, "name"> | undefined }
  ) => Effect.Effect<Option.Option<Loaded>, LoadError>
  /** The actor's checkpoints in the order written, oldest first. */
  readonly list: (actor: ActorId) => Effect.Effect<ReadonlyArray<Entry>, CheckpointStoreError>
  readonly stats: Effect.Effect<Stats>
  /** Changes settings in place. `undefined` resets one to its default. */
  readonly reconfigure: (patch: Settings) => Effect.Effect<void, InvalidOptions>
}

/** The manager that actors register with. */
export const CheckpointManager: Context.Service<CheckpointManager, Service> =
  Context.Service("seawall/CheckpointManager")

/** The identifier of that service, as it appears in the requirements of an effect or a layer. */
export type CheckpointManager = "seawall/CheckpointManager"

/** Creates a manager, which takes snapshots until the scope closes. */
export const make = (options: Options = {}): Effect.Effect<Service, InvalidOptions, CheckpointStore | Scope.Scope> =>
  CheckpointStore.use((store) => makeManager(store, options))

/** Provides a running manager. */
export const layer = (options?: Options): Layer.Layer<CheckpointManager, InvalidOptions, CheckpointStore> =>
  Layer.effect(CheckpointManager, make(options))
