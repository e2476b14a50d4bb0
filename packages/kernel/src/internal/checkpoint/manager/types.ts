import type { DurationInput, InvalidOptions } from "@seawall/core"
import type * as Effect from "effect/Effect"
import type * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import type {
  CheckpointRegistrationError,
  CheckpointStoreError,
  InvalidCheckpoint,
  NoUsableCheckpoint
} from "../../../CheckpointErrors.ts"
import type { Checkpoint } from "../format/model.ts"

/** What an actor is known by from one run to the next: a name, or a slot of ringkernel's. `7` and `"7"` are the same. */
export type ActorId = string | number

/** The settings of a manager, which `reconfigure` can change. */
export interface Settings {
  /** The time from the end of an actor's snapshot to its next. The default is 30 seconds. */
  readonly interval?: DurationInput | undefined
  /** Whether snapshots fall due. Saving, requesting by hand and loading work either way. The default is true. */
  readonly enabled?: boolean | undefined
  /** How many checkpoints each actor keeps, besides the bases that those need. The default is 5. */
  readonly keep?: number | undefined
  /** At least one checkpoint in this many is full, so 1 turns deltas off. The default is one less than `keep`, or 1. */
  readonly fullEvery?: number | undefined
  /** How long a request may go unanswered. Writing the answer is not counted. The default is 1 minute. */
  readonly requestTimeout?: DurationInput | undefined
}

/** What `make` and `layer` take: the settings, and how checkpoints are named. */
export interface Options extends Settings {
  /** The start of every checkpoint's name. The default is `checkpoint`, as in ringkernel. */
  readonly prefix?: string | undefined
}

/** How and how often an actor's snapshots are taken. */
export interface Registration<R = never> {
  /**
   * Gives the actor's checkpoint, or `undefined` to skip this one. The manager runs it for each request, in a scope that
   * stays open until the checkpoint is written. The chunks' bytes must not change until that scope closes: pause the
   * actor for the scope, or give a copy. It is interrupted if the request expires or is cancelled.
   *
   * Without it, the actor's requests come from `poll`, and you answer them with `complete`.
   */
  readonly snapshot?: Effect.Effect<Checkpoint | undefined, unknown, R> | undefined
  /** This actor's own interval, in place of the manager's. */
  readonly interval?: DurationInput | undefined
}

/** A request for one snapshot of one actor. */
export interface Request {
  readonly id: number
  readonly actor: ActorId
}

/** A checkpoint in storage. */
export interface Entry {
  /** Its name in the `CheckpointStore`. */
  readonly name: string
  readonly step: bigint
  readonly kind: "full" | "delta"
}

/** A checkpoint that has been read and checked. It is whole, even where it is stored as a delta. */
export interface Loaded extends Entry {
  readonly checkpoint: Checkpoint
}

/** The figures of a manager at one instant. */
export interface Stats {
  readonly registered: number
  /** Requests that wait for an answer, and checkpoints that are being written. */
  readonly pending: number
  readonly completed: number
  /** Snapshots that failed, could not be written, or expired. */
  readonly failed: number
  /** The part of `failed` that expired. */
  readonly expired: number
  readonly cancelled: number
  /** Damaged checkpoints that loading has passed over. */
  readonly damaged: number
}

/** Why a checkpoint was not stored. */
export type SaveError = CheckpointStoreError | InvalidCheckpoint

/** Why an actor's state could not be read. None of these means that it has none. */
export type LoadError = CheckpointStoreError | InvalidCheckpoint | NoUsableCheckpoint

export interface Manager {
  /** Takes snapshots of an actor until the scope closes. The first is due one interval from now. */
  readonly register: <R = never>(
    actor: ActorId,
    registration?: Registration<R>
  ) => Effect.Effect<void, CheckpointRegistrationError | InvalidOptions, Scope.Scope | R>
  /** Ends a registration early, and cancels its request. Its checkpoints stay. It gives whether there was one. */
  readonly unregister: (actor: ActorId) => Effect.Effect<boolean>
  /**
   * Stores a checkpoint now, and ends once it is durable. The chunks' bytes must not change until then. The actor need
   * not be registered, and this never waits for a `snapshot` to answer, so it is safe to call while the actor is paused.
   */
  readonly save: (actor: ActorId, checkpoint: Checkpoint) => Effect.Effect<Entry, SaveError>
  /** A request for each actor that is due, has no `snapshot` of its own, and has nothing pending. */
  readonly poll: Effect.Effect<ReadonlyArray<Request>>
  /** Asks for a snapshot now, due or not. If the actor has an unanswered request, it gives that one. */
  readonly request: (actor: ActorId) => Effect.Effect<Request, CheckpointRegistrationError>
  /** Answers a request, as `save` does. It gives none, and stores nothing, if the request is no longer pending. */
  readonly complete: (request: Request, checkpoint: Checkpoint) => Effect.Effect<Option.Option<Entry>, SaveError>
  /** Answers that the snapshot could not be taken. It gives whether the request was still pending. */
  readonly fail: (request: Request, cause: unknown) => Effect.Effect<boolean>
  /** Withdraws an unanswered request, and gives whether it was one. */
  readonly cancel: (request: Request) => Effect.Effect<boolean>
  /** Withdraws every unanswered request, and gives how many there were. */
  readonly cancelAll: Effect.Effect<number>
  /**
   * The last checkpoint written, passing over damaged ones with a warning. It gives none only if there is none at all.
   * With `before`, it looks only at those written before that one.
   */
  readonly loadLatest: (
    actor: ActorId,
    options?: { readonly before?: Pick<Entry, "name"> | undefined }
  ) => Effect.Effect<Option.Option<Loaded>, LoadError>
  /** The actor's checkpoints in the order written, oldest first. */
  readonly list: (actor: ActorId) => Effect.Effect<ReadonlyArray<Entry>, CheckpointStoreError>
  readonly stats: Effect.Effect<Stats>
  /** Changes settings in place. `undefined` puts one back to its default. */
  readonly reconfigure: (patch: Settings) => Effect.Effect<void, InvalidOptions>
}
