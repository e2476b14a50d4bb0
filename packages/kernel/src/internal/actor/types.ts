import type { DeadlineExceeded, Policy } from "@seawall/core"
import type * as Context from "effect/Context"
import type * as Effect from "effect/Effect"
import type * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import type * as Stream from "effect/Stream"
import type { CheckpointManager } from "../../CheckpointManager.ts"
import type { ActorCycle, ActorFailed, ActorRestoreFailed, ActorUnavailable } from "./errors.ts"
import type { Failure, PolicyOptions, Probe, Settings } from "./options.ts"
import type { State } from "./state.ts"
import type { Event, Stats } from "./telemetry.ts"

/** One function for each message, from its payload to the effect that answers it. */
export type Handlers = Readonly<Record<string, (...payload: never) => Effect.Effect<unknown, unknown, unknown>>>

type Payload<F> = F extends (...payload: infer P) => unknown ? P : never
type HandlerEffect<F> = F extends (...payload: never) => infer R ? R : never

/** Other handlers for the same messages, which callers cannot tell apart by type. */
export type Backup<H> = {
  readonly [K in keyof H]: (
    ...payload: Payload<H[K]>
  ) => Effect.Effect<Effect.Success<HandlerEffect<H[K]>>, Effect.Error<HandlerEffect<H[K]>>, unknown>
}

type Only<T, Keys> = { readonly [K in Exclude<keyof T, Keys>]: never }

/** Makes an unknown key an error, in the stack and in each of its policies. */
type ExactPolicy<P> = Only<P, keyof PolicyOptions> & {
  readonly [K in keyof P & keyof PolicyOptions]: P[K] extends Record<string, unknown>
    ? Only<P[K], KeysOf<PolicyOptions[K]>>
    : unknown
}

type KeysOf<T> = T extends object ? keyof T : never

/** An actor: its state `S`, its handlers `H`, its stack `P`, and its backup `B` and reduced `D` handlers. */
export interface Definition<S, H, P, B, D, R1, R2, R3> extends Settings {
  readonly state: State<S, R1>
  /** Called once for each instance, with that instance's state. */
  readonly handlers: (state: S) => H
  /** The stack around each call, from its sending to its answer. */
  readonly policy?: (P & NoInfer<ExactPolicy<P> & Policy.Hooks>) | undefined
  readonly probe?: Probe<S, R2> | undefined
  /** What `failover` serves with: every message, done another way, on the same kind of state. */
  readonly backup?: ((state: S) => B & NoInfer<Only<B, keyof H>>) | undefined
  /** What `degrade` serves with: some of the messages. Their changes are never checkpointed. */
  readonly degraded?: ((state: S) => D & NoInfer<Only<D, keyof H>>) | undefined
  /** What `notify` calls, once the actor is out of service. */
  readonly notify?: ((failure: Failure) => Effect.Effect<unknown, unknown, R3>) | undefined
}

// A type that is not exported is spelt out in a user's declarations, which could not import this one.
type HostErrors = ActorUnavailable | ActorFailed | ActorCycle | DeadlineExceeded

/** What the host itself can add to any call. */
export type HostError = HostErrors

/** Sends a message, and waits for its answer. It also needs the services `R`. */
export type Call<H, P, R = never> = <K extends keyof H & string>(
  message: K,
  ...payload: Payload<H[K]>
) => Effect.Effect<
  Effect.Success<HandlerEffect<H[K]>>,
  Effect.Error<HandlerEffect<H[K]>> | Policy.StackError<P> | HostError,
  R
>

interface Operations<H, P, R> {
  /** Sends a message, and gives its handler's answer. A crash before the next checkpoint loses its effect. */
  readonly call: Call<H, P, R>
  /** As `call`, but a success comes only once a checkpoint with the message's effect is in the store. */
  readonly callDurable: Call<H, P, R>
  /** Writes a checkpoint of the state as it is after the messages now waiting, unless the last one is up to date. */
  readonly checkpoint: Effect.Effect<void, HostError, R>
  /** Brings back the primary handlers, from the latest checkpoint, and gives every strategy its attempts again. */
  readonly recover: Effect.Effect<void, ActorRestoreFailed | HostError, R>
  readonly stats: Effect.Effect<Stats, never, R>
  /** The events from the moment that the stream starts to run. It ends when the actor has stopped. */
  readonly events: Stream.Stream<Event, never, R>
}

/** A running actor with the handlers `H` and the stack `P`. */
export interface Actor<H, P = unknown> extends Operations<H, P, never> {
  readonly name: string
  /** Its stack, for stats, events and `reconfigure`. */
  readonly policy: Policy.Stack<P>
}

/** An actor as a service, with its layer. */
export interface ServiceClass<Self, Name extends string, H, P, R>
  extends Context.ServiceClass<Self, `seawall/Actor/${Name}`, Actor<H, P>>, Operations<H, P, Self> {
  /** Restores the actor and runs it. Its options are code, so nonsense in them is a defect. */
  readonly layer: Layer.Layer<Self, ActorRestoreFailed, R>
}

type ServicesOf<H> = Effect.Services<HandlerEffect<H[keyof H]>>

/** The services that an actor needs. Each handler and each instance has a scope of its own. */
export type Requirements<H, B, D, R> =
  | CheckpointManager
  | Exclude<ServicesOf<H> | ServicesOf<B> | ServicesOf<D> | R, Scope.Scope>
