/**
 * A supervised, long-lived computation that handles one message at a time, and is checkpointed between messages.
 *
 * **Example**
 *
 * ```ts
 * import { Actor } from "@seawall/kernel"
 * import { Ref, Schema } from "effect"
 *
 * class Counter extends Actor.Service<Counter>()("counter", {
 *   state: Actor.schemaState({ schema: Schema.Int, initial: 0 }),
 *   handlers: (count) => ({ add: (amount: number) => Ref.updateAndGet(count, (n) => n + amount) })
 * }) {}
 *
 * export const addTwo = Counter.call("add", 2)
 * ```
 */
import type { DeadlineExceeded, DurationInput, Health, InvalidOptions, Policy } from "@seawall/core"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Ref from "effect/Ref"
import type * as Schedule from "effect/Schedule"
import type * as Schema from "effect/Schema"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import type { ActorCycle, ActorFailed, ActorRestoreFailed, ActorUnavailable } from "./ActorErrors.ts"
import type { Checkpoint } from "./Checkpoint.ts"
import type { CheckpointRegistrationError } from "./CheckpointErrors.ts"
import type { CheckpointManager, Entry } from "./CheckpointManager.ts"
import * as Calls from "./internal/actor/calls.ts"
import { makeActor } from "./internal/actor/make.ts"
import * as States from "./internal/actor/state.ts"

/** How an actor's state is created, saved and restored. Handlers receive an `S`, and the state needs the services `R`. */
export interface State<out S, out R = never> {
  readonly "~seawall/Actor/State": unknown
  /** Never set. It carries `S` and `R` for the compiler. */
  readonly "~types"?: () => readonly [S, R]
}

type MaybeEffect<A, R> = A | Effect.Effect<A, unknown, R>

/** A state described by a schema. Handlers receive a `Ref` of an immutable value, which changes only if they succeed. */
export const schemaState: <S, R = never, R2 = never>(options: {
  readonly schema: Schema.Codec<S, unknown, R, R>
  /** The state of an actor that has no checkpoint. */
  readonly initial: NoInfer<S>
  /** Stored with each checkpoint. Raise it when stored states no longer fit `schema`. Default: 1. */
  readonly version?: number | undefined
  /** Converts the JSON that an earlier `version` stored to the current state. */
  readonly migrate?: ((stored: unknown, version: number) => MaybeEffect<NoInfer<S>, R2>) | undefined
}) => State<Ref.Ref<S>, R | R2> = States.schemaState

/** Copies a named memory region into `target`, and returns `target`. Throws if the region is missing or another size. */
export type ReadInto = <T extends ArrayBufferView>(name: string, target: T) => T

/** A state that handlers change in place, such as typed arrays, with your own `checkpoint` and `restore`. */
export const customState: <S, R = never, R2 = never, R3 = never>(options: {
  /** Creates the state of an actor that has no checkpoint. Each call must return new arrays. */
  readonly initial: () => MaybeEffect<S, R>
  /** Describes the state. Pass the live arrays: they are not copied, and no handler runs until they are written. */
  readonly checkpoint: (state: NoInfer<S>) => MaybeEffect<Checkpoint, R2>
  /** Creates a new state from a checkpoint. */
  readonly restore: (checkpoint: Checkpoint, readInto: ReadInto) => MaybeEffect<NoInfer<S>, R3>
}) => State<S, R | R2 | R3> = States.customState

/** A way to recover from a failure. */
export type Strategy = "restart" | "replica" | "failover" | "degrade" | "notify"

/** One level of recovery. When its attempts are used up, the failure escalates to the next level in the list. */
export interface Recovery {
  readonly strategy: Strategy
  /** The most attempts within `window`. Default: 3. */
  readonly maxRestarts?: number | undefined
  /** How long an attempt counts against `maxRestarts`. Default: 5 minutes. */
  readonly window?: DurationInput | undefined
  /** The delay before each attempt, or a `Schedule` of delays. Default: 100 ms for `restart`, and otherwise none. */
  readonly restartDelay?: DurationInput | Schedule.Schedule<unknown> | undefined
}

/** What went wrong with an actor. */
export interface Failure {
  readonly actor: string
  /** A handler had a defect, ran too long or was interrupted; a probe failed; or a checkpoint's write timed out. */
  readonly reason: "crashed" | "stuck" | "interrupted" | "probe" | "storageTimeout"
  /** A sentence that reveals nothing of the state, the payload or the defect. */
  readonly message: string
  /** The defect or the probe's error, if there is one. */
  readonly cause: unknown
}

/** A health check of the running instance, made between messages. */
export interface Probe<S, R> {
  /** Passes unless it fails, times out, or returns `false` or an unhealthy state. It must not change the state. */
  readonly check: (state: S, serving: "primary" | "backup") => Effect.Effect<Health.CheckResult, unknown, R>
  /** The time from the end of one check to the start of the next. Default: 10 seconds. */
  readonly interval?: DurationInput | undefined
  /** Default: 2 seconds. */
  readonly timeout?: DurationInput | undefined
  /** The actor has failed after this many failed checks in a row. Default: 3. */
  readonly failureThreshold?: number | undefined
}

/** The stack around each call. A message is never sent twice at once, or again after it has succeeded. */
export type PolicyOptions = Omit<Policy.Options, "name" | "hedge" | "release" | "shouldRetryResult">

/** How an actor is run and supervised. */
export interface Settings {
  /** The most messages that wait in the mailbox. Default: 1,024. */
  readonly maxQueue?: number | undefined
  /** The strategies, in order of escalation. After the last, the actor is out of service. Default: `restart`. */
  readonly recovery?: ReadonlyArray<Recovery> | undefined
  /** The time between checkpoints. Default: the checkpoint manager's `interval`. */
  readonly checkpointInterval?: DurationInput | undefined
  /** A handler that runs for longer is stuck, and its actor has failed. Default: 1 minute. */
  readonly stuckAfter?: DurationInput | undefined
  /** The timeout for writing one checkpoint, or for one restore. Default: 5 minutes. */
  readonly storageTimeout?: DurationInput | undefined
  /** How long shutdown waits for the running handler. Default: 10 seconds. */
  readonly shutdownTimeout?: DurationInput | undefined
  /** How the actor's health affects the application's. */
  readonly health?: Health.ComponentSettings | undefined
}

/** One function for each message, from its payload to the effect that handles it. */
type Handlers = Readonly<Record<string, (...payload: never) => Effect.Effect<unknown, unknown, unknown>>>

type Payload<F> = F extends (...payload: infer P) => unknown ? P : never
type Reply<F> = F extends (...payload: never) => infer R ? R : never
type ServicesOf<H> = Effect.Services<Reply<H[keyof H]>>
type KeysOf<T> = T extends object ? keyof T : never

/** Forbids the keys of `T` that are not among `Keys`. */
type Only<T, Keys> = { readonly [K in Exclude<keyof T, Keys>]: never }

/** Forbids unknown keys, in the stack and in each of its policies. */
type ExactPolicy<P> = Only<P, keyof PolicyOptions> & {
  readonly [K in keyof P & keyof PolicyOptions]: P[K] extends Record<string, unknown>
    ? Only<P[K], KeysOf<PolicyOptions[K]>>
    : unknown
}

/** Other handlers for the same messages, with the same results and errors. */
type Backup<H> = {
  readonly [K in keyof H]: (
    ...payload: Payload<H[K]>
  ) => Effect.Effect<Effect.Success<Reply<H[K]>>, Effect.Error<Reply<H[K]>>, unknown>
}

/** An actor's options: its state `S`, handlers `H`, stack `P`, backup handlers `B` and degraded handlers `D`. */
interface Definition<S, H, P, B, D, R1, R2, R3> extends Settings {
  readonly state: State<S, R1>
  /** Called once for each instance, with that instance's state. */
  readonly handlers: (state: S) => H
  /** The stack around each call, from sending the message to its reply. */
  readonly policy?: (P & NoInfer<ExactPolicy<P> & Policy.Hooks>) | undefined
  readonly probe?: Probe<S, R2> | undefined
  /** The handlers of the `failover` strategy: another implementation of every message, on the same kind of state. */
  readonly backup?: ((state: S) => B & NoInfer<Only<B, keyof H>>) | undefined
  /** The handlers of the `degrade` strategy, for some of the messages. Their changes are never checkpointed. */
  readonly degraded?: ((state: S) => D & NoInfer<Only<D, keyof H>>) | undefined
  /** The hook of the `notify` strategy, which is called once the actor is out of service. */
  readonly notify?: ((failure: Failure) => Effect.Effect<unknown, unknown, R3>) | undefined
}

/** An actor's status. `running`, `backup` and `degraded` say which handlers are serving. */
export type Status = "running" | "recovering" | "backup" | "degraded" | "outOfService" | "stopped"

/** An actor's statistics at one instant. */
export interface Stats {
  readonly status: Status
  readonly queued: number
  /** Messages since the last checkpoint that may have changed the state: what a crash now would lose. */
  readonly unsaved: number
  /** Whether a replica is restored and up to date. */
  readonly standby: boolean
  /** Messages whose handler succeeded, or failed with a typed error. */
  readonly handled: number
  /** Messages rejected with `ActorUnavailable` or `ActorCycle`. */
  readonly rejected: number
  readonly failures: number
  readonly recoveries: number
  readonly checkpoints: number
  readonly checkpointFailures: number
}

/** Something that happened to an actor. `time` is in milliseconds since the Unix epoch. Later releases may add tags. */
export type Event = { readonly actor: string; readonly time: number } & (
  | { readonly _tag: "ActorStatusChanged"; readonly from: Status; readonly to: Status }
  | { readonly _tag: "ActorFailure"; readonly failure: Failure; readonly lost: number }
  | { readonly _tag: "ActorRecovered"; readonly strategy: Strategy }
  | { readonly _tag: "ActorRecoveryFailed"; readonly strategy: Strategy; readonly cause: unknown }
  | { readonly _tag: "ActorCheckpointed"; readonly checkpoint: Entry }
  | { readonly _tag: "ActorCheckpointFailed"; readonly cause: unknown }
)

// Not exported, so that the compiler spells these unions out in a user's declarations, which could not import them.
type HostErrors = ActorUnavailable | ActorFailed | ActorCycle | DeadlineExceeded
type MakeError = ActorRestoreFailed | CheckpointRegistrationError | InvalidOptions

/** The errors that any call can fail with, besides those of its handler and its stack. */
export type HostError = HostErrors

/** Sends a message, and waits for its reply. The call needs the services `R`. */
export type Call<H, P, R = never> = <K extends keyof H & string>(
  message: K,
  ...payload: Payload<H[K]>
) => Effect.Effect<Effect.Success<Reply<H[K]>>, Effect.Error<Reply<H[K]>> | Policy.StackError<P> | HostError, R>

interface Operations<H, P, R> {
  /** Sends a message, and returns its handler's result. A crash before the next checkpoint loses its effect. */
  readonly call: Call<H, P, R>
  /** Like `call`, but succeeds only once a checkpoint with the message's effect is in the store. */
  readonly callDurable: Call<H, P, R>
  /** Writes a checkpoint after the messages that are now queued, unless the last checkpoint is up to date. */
  readonly checkpoint: Effect.Effect<void, HostError, R>
  /** Restores the primary handlers from the latest checkpoint, and resets the attempts of every strategy. */
  readonly recover: Effect.Effect<void, ActorRestoreFailed | HostError, R>
  readonly stats: Effect.Effect<Stats, never, R>
  /** The events from the moment that the stream starts to run. The stream ends when the actor has stopped. */
  readonly events: Stream.Stream<Event, never, R>
}

/** A running actor with the handlers `H` and the stack `P`. */
export interface Actor<H, P = unknown> extends Operations<H, P, never> {
  readonly name: string
  /** The actor's stack, for stats, events and `reconfigure`. */
  readonly policy: Policy.Stack<P>
}

/** An actor as a service, with its layer. */
export interface ServiceClass<Self, Name extends string, H, P, R>
  extends Context.ServiceClass<Self, `seawall/Actor/${Name}`, Actor<H, P>>, Operations<H, P, Self> {
  /** Restores the actor and runs it. The options are code, so invalid ones are a defect. */
  readonly layer: Layer.Layer<Self, ActorRestoreFailed, R>
}

/** The services that an actor needs. `Scope` is not among them, since each handler and each instance gets its own. */
type Requirements<H, B, D, R> =
  | CheckpointManager
  | Exclude<ServicesOf<H> | ServicesOf<B> | ServicesOf<D> | R, Scope.Scope>

/**
 * Whether the call that failed with this error is sure not to have started its handler, so that sending the message
 * again cannot repeat its effect. Pass the very object that the call failed with: any other value returns `false`.
 */
export const neverStarted: (error: unknown) => boolean = Calls.neverStarted

/** Restores an actor and runs it. Closing the scope stops it, and writes its last checkpoint. */
export const make = <
  S,
  H extends Handlers,
  const P extends PolicyOptions = Record<never, never>,
  B extends Backup<H> = never,
  D extends Partial<Backup<H>> = never,
  R1 = never,
  R2 = never,
  R3 = never
>(
  options: Definition<S, H, P, B, D, R1, R2, R3> & { readonly name: string }
): Effect.Effect<Actor<H, P>, MakeError, Requirements<H, B, D, R1 | R2 | R3> | Scope.Scope> => makeActor<H, P>(options)

/** Declares an actor as a service. `name` also names the actor's checkpoints and its health component. */
export const Service =
  <Self>() =>
  <
    const Name extends string,
    S,
    H extends Handlers,
    const P extends PolicyOptions = Record<never, never>,
    B extends Backup<H> = never,
    D extends Partial<Backup<H>> = never,
    R1 = never,
    R2 = never,
    R3 = never
  >(
    name: Name,
    options: Definition<S, H, P, B, D, R1, R2, R3>
  ): ServiceClass<Self, Name, H, P, Requirements<H, B, D, R1 | R2 | R3>> => {
    const key = Context.Service<Self, Actor<H, P>>()(`seawall/Actor/${name}` as const)
    const callBy =
      (method: "call" | "callDurable"): Call<H, P, Self> =>
      (message, ...payload) =>
        key.use((actor) => actor[method](message, ...payload))
    const made = Effect.catchTag(
      makeActor<H, P>({ ...options, name }),
      ["InvalidOptions", "CheckpointRegistrationError"],
      (error) => Effect.die(error)
    )
    return Object.assign(key, {
      call: callBy("call"),
      callDurable: callBy("callDurable"),
      checkpoint: key.use((actor) => actor.checkpoint),
      recover: key.use((actor) => actor.recover),
      stats: key.use((actor) => actor.stats),
      events: Stream.unwrap(key.useSync((actor) => actor.events)),
      layer: Layer.effect(key, made)
    })
  }
