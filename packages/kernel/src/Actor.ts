/** A long-lived computation that takes one message at a time, is checkpointed between them, and is supervised. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Ref from "effect/Ref"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import * as Calls from "./internal/actor/calls.ts"
import { makeActor, type MakeError } from "./internal/actor/make.ts"
import type { PolicyOptions } from "./internal/actor/options.ts"
import type { CustomOptions, SchemaOptions, State } from "./internal/actor/state.ts"
import * as States from "./internal/actor/state.ts"
import type { Actor, Backup, Call, Definition, Handlers, Requirements, ServiceClass } from "./internal/actor/types.ts"

export type { Failure, PolicyOptions, Probe, Recovery, Settings, Strategy } from "./internal/actor/options.ts"
export type { ReadInto, State } from "./internal/actor/state.ts"
export type { Event, Stats, Status } from "./internal/actor/telemetry.ts"
export type { Actor, Call, HostError, ServiceClass } from "./internal/actor/types.ts"

/**
 * A state that a schema describes. Handlers get it as a `Ref` of an immutable value, and a handler's changes count only
 * if it succeeds.
 */
export const schemaState: <S, R = never, R2 = never>(options: SchemaOptions<S, R, R2>) => State<Ref.Ref<S>, R | R2> =
  States.schemaState

/** A state that handlers change in place, such as typed arrays, with your own `checkpoint` and `restore`. */
export const customState: <S, R = never, R2 = never, R3 = never>(
  options: CustomOptions<S, R, R2, R3>
) => State<S, R | R2 | R3> = States.customState

/**
 * Whether the call that failed with this error is sure not to have started its handler, so that sending the message
 * again cannot repeat its effect. It knows only the very error that the call gave, and says `false` for any other.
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

/**
 * Declares an actor as a service. Its name is the name of its checkpoints and of its health component.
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
    const through =
      (method: "call" | "callDurable"): Call<H, P, Self> =>
      (message, ...payload) =>
        key.use((actor) => actor[method](message, ...payload))
    const made = Effect.catchTag(
      makeActor<H, P>({ ...options, name }),
      ["InvalidOptions", "CheckpointRegistrationError"],
      (error) => Effect.die(error)
    )
    return Object.assign(key, {
      call: through("call"),
      callDurable: through("callDurable"),
      checkpoint: key.use((actor) => actor.checkpoint),
      recover: key.use((actor) => actor.recover),
      stats: key.use((actor) => actor.stats),
      events: Stream.unwrap(key.useSync((actor) => actor.events)),
      layer: Layer.effect(key, made)
    })
  }
