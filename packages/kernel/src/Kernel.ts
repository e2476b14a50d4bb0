/** A deterministic state machine whose history is an event log, so that its runs survive any crash and can be replayed. */
import type { DurationInput, SizeInput } from "@seawall/core"
import { SettingsSchema } from "@seawall/core/settings"
import * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Predicate from "effect/Predicate"
import * as Record from "effect/Record"
import type * as Scope from "effect/Scope"
import type { EventStore } from "./EventStore.ts"
import { TryAgain } from "./internal/run/reducer/actionAttempt.ts"
import type { Actions, AnyDefinition, Definition, Signals } from "./internal/run/definition/schema.ts"
import { type AnyOperations, makeKernel, type WorkerConfig } from "./internal/run/service/make.ts"
import type { HandlerNeeds, Handlers, Operations, WorkerOptions } from "./internal/run/types.ts"
import type { SnapshotStore } from "./SnapshotStore.ts"

export type { ActionContext, TryAgain } from "./internal/run/reducer/actionAttempt.ts"
export type { Action, ActionRetry, Definition } from "./internal/run/definition/schema.ts"
export type { ActionFailure } from "./internal/run/log/events.ts"
export type { Next } from "./internal/run/definition/next.ts"
export type { StartOptions } from "./internal/run/service/requests.ts"
export type { Handlers, Operations, Replayed, SignalOptions, WorkerOptions } from "./internal/run/types.ts"

export { secret } from "./internal/run/log/secrets.ts"

const leastWait = (retryAfter: DurationInput | undefined): Duration.Duration | undefined => {
  const millis = SettingsSchema.toMillis(retryAfter)
  return millis > 0 ? Duration.millis(millis) : undefined
}

/**
 * For a handler to fail with when its attempt may work another time. The attempt may have had its effect. The next one
 * waits for at least `retryAfter`.
 */
export const transient = (message: string, retryAfter?: DurationInput): TryAgain =>
  new TryAgain({ kind: "transient", message, retryAfter: leastWait(retryAfter) })

/** For a handler to fail with when the dependency turned it away. The next attempt waits for at least `retryAfter`. */
export const rateLimited = (retryAfter?: DurationInput): TryAgain =>
  new TryAgain({ kind: "rateLimited", message: "The dependency asked for a wait.", retryAfter: leastWait(retryAfter) })

type Stores = EventStore | SnapshotStore

/** A kernel as a service, with its layers. Nonsense in its definition or in a layer's options is a defect. */
export interface ServiceClass<Self, Name extends string, Input, State, Own, A, S extends Signals, Resume, Result>
  extends
    Context.ServiceClass<Self, `seawall/Kernel/${Name}`, Operations<Input, State, S, Resume, Result>>,
    Operations<Input, State, S, Resume, Result, Self> {
  readonly kernelName: Name
  readonly definition: Definition<Input, State, Own, A, S, Resume, Result>
  /** Does the runs' work with these handlers, or with those that an effect makes. It recovers unfinished runs at once. */
  readonly layer: {
    <H extends Handlers<A>, E, R>(
      handlers: Effect.Effect<H, E, R>,
      options?: WorkerOptions
    ): Layer.Layer<Self, E, Stores | HandlerNeeds<H> | Exclude<R, Scope.Scope>>
    <H extends Handlers<A>>(handlers: H, options?: WorkerOptions): Layer.Layer<Self, never, Stores | HandlerNeeds<H>>
  }
  /** Starts, signals and reads runs, and leaves their work to a `layer` in this process or another. */
  readonly layerClient: Layer.Layer<Self, never, Stores>
}

/** Any kernel, for tools that learn its types from its definition. */
export type Any = ServiceClass<"a kernel", string, unknown, unknown, unknown, Actions, Signals, unknown, unknown>

/** Whether a value is the class of a kernel. */
export const isKernel = (u: unknown): u is Any => Context.isKey(u) && Predicate.hasProperty(u, "kernelName")

const operations: Record<keyof AnyOperations, true> = {
  start: true,
  runUntilBlocked: true,
  result: true,
  signal: true,
  resume: true,
  cancel: true,
  retry: true,
  status: true,
  replay: true,
  replayFromSnapshot: true,
  stateAt: true,
  verify: true,
  timeline: true,
  fork: true
}

const makeClass = (name: string, given: AnyDefinition): unknown => {
  // Users read `maxEventBytes` back as a number. One that is no size stays as it is, for the schema to refuse.
  const maxEventBytes = SettingsSchema.toBytes(given.maxEventBytes)
  const definition = Number.isNaN(maxEventBytes) ? given : { ...given, maxEventBytes }
  const key = Context.Service<unknown, AnyOperations>()(`seawall/Kernel/${name}`)
  const make = (staff?: WorkerConfig) => Effect.orDie(makeKernel(name, definition, staff))
  const throughService = Record.map(
    operations,
    (_, operation) =>
      (...args: ReadonlyArray<unknown>) =>
        key.use((service): Effect.Effect<unknown> => Reflect.apply(service[operation], undefined, args))
  )
  const layer = (given: WorkerConfig["handlers"] | Effect.Effect<WorkerConfig["handlers"]>, options?: WorkerOptions) =>
    Layer.effect(
      key,
      Effect.flatMap(Effect.isEffect(given) ? given : Effect.succeed(given), (handlers) =>
        make({ ...options, handlers })
      )
    )
  return Object.assign(key, throughService, {
    kernelName: name,
    definition,
    layer,
    layerClient: Layer.effect(key, make())
  })
}

/**
 * Declares a kernel as a service. Its name is stored with its runs.
 *
 * ```ts
 * import { Kernel } from "@seawall/kernel"
 * import { Schema } from "effect"
 *
 * export class Reminder extends Kernel.Service<Reminder>()("reminder", {
 *   version: 1,
 *   input: Schema.Void,
 *   state: Schema.Boolean,
 *   result: Schema.String,
 *   initial: () => false,
 *   reduce: (slept, event) => slept || event._tag === "slept",
 *   step: (slept, next) => (slept ? next.complete("A week has passed") : next.sleep("7 days"))
 * }) {}
 * ```
 */
export const Service =
  <Self>() =>
  <
    const Name extends string,
    Input,
    // `const` keeps the literals that `initial` and `reduce` return from being widened.
    const State,
    Result,
    Own extends { readonly _tag: string } = never,
    A extends Actions = Record<never, never>,
    S extends Signals = Record<never, never>,
    Resume = void
  >(
    name: Name,
    definition: Definition<Input, State, Own, A, S, Resume, Result, SizeInput>
  ): ServiceClass<Self, Name, Input, State, Own, A, S, Resume, Result> =>
    // Inside, every value passes through the definition's schemas, which is what makes these types true.
    makeClass(name, definition as unknown as AnyDefinition) as ServiceClass<
      Self,
      Name,
      Input,
      State,
      Own,
      A,
      S,
      Resume,
      Result
    >
