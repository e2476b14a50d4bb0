/**
 * A kernel is a deterministic state machine whose history is an event log, so its runs survive any crash and can be
 * replayed. `step` decides what a run does next, handlers perform its actions, and `reduce` applies each result to the
 * state.
 *
 * **Example**
 *
 * ```ts
 * import { Kernel } from "@seawall/kernel"
 * import { Effect, Schema } from "effect"
 *
 * export class Charge extends Kernel.Service<Charge>()("charge", {
 *   version: 1,
 *   input: Schema.Void,
 *   state: Schema.Literals(["unpaid", "paid", "declined"]),
 *   actions: { pay: {} },
 *   result: Schema.String,
 *   initial: () => "unpaid",
 *   reduce: (_, event) => (event._tag === "pay.succeeded" ? "paid" : "declined"),
 *   step: (state, next) => (state === "unpaid" ? next.do("pay") : next.complete(state))
 * }) {}
 *
 * export const ChargeLive = Charge.layer({ pay: (_, { idempotencyKey }) => Effect.log(`Paying as ${idempotencyKey}`) })
 * ```
 */
import type { DurationInput, InjectedFault, Policy, ResilienceError, Retry, SizeInput } from "@seawall/core"
import { SettingsSchema } from "@seawall/core/settings"
import type * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Predicate from "effect/Predicate"
import * as Record from "effect/Record"
import * as Redacted from "effect/Redacted"
import * as Schema from "effect/Schema"
import * as SchemaTransformation from "effect/SchemaTransformation"
import type * as Scope from "effect/Scope"
import type { EventStore } from "./EventStore.ts"
import { type AnyHandlers, TryAgain as TryAgainError } from "./internal/run/reducer/actionAttempt.ts"
import { type AnyOperations, makeKernel, type WorkerConfig } from "./internal/run/service/make.ts"
import type { AppendRefused, ReplayFailed, RunFailed, RunNotFound, RunRefused, RunStoreError } from "./RunErrors.ts"
import type { LogEvent, Status, Timeline } from "./Runs.ts"
import type { SnapshotStore } from "./SnapshotStore.ts"

/** A kernel's schemas and its three pure functions: `initial`, `reduce` and `step`. */
export interface Definition<Input, State, Own, A, S extends Signals, Resume, Result, Size = number> {
  /** Raise it when stored events change their meaning, and add an entry to `migrations`. */
  readonly version: number
  readonly input: Schema.Codec<Input, unknown>
  readonly state: Schema.Codec<State, unknown>
  /** The kernel's own events, each with a `_tag`, for `next.emit`. */
  readonly events?: Schema.Codec<Own, unknown> | undefined
  readonly actions?: (A & NoInfer<NoOtherKeys<A>>) | undefined
  readonly signals?: S | undefined
  /** The value that `resume` takes. Default: `Schema.Void`. */
  readonly resume?: Schema.Codec<Resume, unknown> | undefined
  readonly result: Schema.Codec<Result, unknown>
  readonly initial: (input: NoInfer<Input>) => NoInfer<State>
  readonly reduce: (state: NoInfer<State>, event: NoInfer<Event<Own, A, S, Resume>>) => NoInfer<State>
  readonly step: (
    state: NoInfer<State>,
    next: NoInfer<Choices<Own, { readonly [Name in keyof A]: InputOf<A[Name]> }, keyof S & string, Result>>
  ) => Next
  /** For each old version, a function that converts one of its stored events to the next version. */
  readonly migrations?: Readonly<Record<number, (event: LogEvent) => LogEvent>> | undefined
  /** The number of events between snapshots. Default: 100. */
  readonly snapshotEvery?: number | undefined
  /** The largest size of one event as JSON. Default: 1 MiB. */
  readonly maxEventBytes?: Size | undefined
  /** The run fails after this many consecutive steps that neither run an action nor wait. Default: 10,000. */
  readonly maxIdleSteps?: number | undefined
  /**
   * What happens when an action fails and `reduce` leaves the state unchanged, so that `step` would request the action
   * again. `"repeat"`, the default, allows that after a wait that doubles from 1 second to 5 minutes, and each repeat has
   * a new idempotency key. `"fail"` fails the run recoverably.
   */
  readonly onIgnoredFailure?: "repeat" | "fail" | undefined
}

/** A side effect that a run can request. An omitted schema is `Schema.Void`, or `Schema.Never` for `error`. */
export interface Action {
  readonly input?: AnySchema | undefined
  readonly success?: AnySchema | undefined
  /** The action's permanent errors, which are not retried. */
  readonly error?: AnySchema | undefined
  /** Never runs the action again after an attempt that may have taken effect. Default: false. */
  readonly atMostOnce?: boolean | undefined
  readonly retry?: ActionRetry | undefined
  /** A stack around each attempt, shared by all runs. It has no retry or hedge, because every attempt must be logged. */
  readonly policy?: Omit<Policy.Settings, "retry" | "hedge" | "budget"> | undefined
}

/** How often an action is attempted, and the delay between attempts. `initialDelay` defaults to 1 second here. */
export interface ActionRetry extends Retry.BackoffSettings {
  /** The action fails after this many transient failures. Default: 10. */
  readonly maxAttempts?: number | undefined
  /** The action fails after this many rate-limited attempts, which are counted separately. Default: 100. */
  readonly maxRateLimited?: number | undefined
}

/** Why an action has failed and will not be attempted again. */
export type ActionFailure<E = Schema.Json> =
  /** The handler failed with the action's declared error. */
  | { readonly _tag: "Permanent"; readonly error: E }
  /** The action used all its attempts. Any of them may still have taken effect. */
  | { readonly _tag: "Exhausted"; readonly message: string; readonly attempts: number }
  /** The authorizer denied the action, so it never started. */
  | { readonly _tag: "Denied"; readonly message: string }
  /** The action is at-most-once, and its attempt was interrupted or failed when it may already have taken effect. */
  | { readonly _tag: "OutcomeUnknown"; readonly message: string }

/** A schema that needs no service. Its values are stored as JSON. */
type AnySchema = Schema.Codec<unknown, unknown>
type Actions = Readonly<Record<string, Action>>
type Signals = Readonly<Record<string, AnySchema>>
type NoOtherKeys<A> = { readonly [Name in keyof A]: { readonly [K in Exclude<keyof A[Name], keyof Action>]: never } }
type TypeAt<A, Key extends string, Otherwise> = A extends { readonly [K in Key]: AnySchema }
  ? A[Key]["Type"]
  : Otherwise
type InputOf<A> = TypeAt<A, "input", void>
type SuccessOf<A> = TypeAt<A, "success", void>
type ErrorOf<A> = TypeAt<A, "error", never>

/** What `reduce` receives. Each built-in event has the `time` when it was logged, in milliseconds since the Unix epoch. */
type Event<Own, A, S extends Signals, Resume> =
  | Own
  | ({ readonly time: number } & (
      | ActionEvent<A>
      | SignalEvent<S>
      | { readonly _tag: "timedOut"; readonly signals: ReadonlyArray<keyof S & string> }
      | { readonly _tag: "slept" }
      | { readonly _tag: "resumed"; readonly value: Resume }
      | { readonly _tag: "retried" }
    ))

type ActionEvent<A> = {
  readonly [Name in keyof A & string]:
    | { readonly _tag: `${Name}.succeeded`; readonly value: SuccessOf<A[Name]> }
    | { readonly _tag: `${Name}.failed`; readonly failure: ActionFailure<ErrorOf<A[Name]>> }
}[keyof A & string]

type SignalEvent<S extends Signals> = {
  readonly [Name in keyof S & string]: { readonly _tag: `${Name}.received`; readonly payload: S[Name]["Type"] }
}[keyof S & string]

/** The decision that `step` returns. Make one with the second argument of `step`. */
export type Next =
  | { readonly _tag: "Emit"; readonly events: ReadonlyArray<unknown> }
  | { readonly _tag: "Do"; readonly action: string; readonly input: unknown }
  | { readonly _tag: "Sleep"; readonly duration: DurationInput }
  | {
      readonly _tag: "WaitSignal"
      readonly signals: ReadonlyArray<string>
      readonly timeout: DurationInput | undefined
    }
  | { readonly _tag: "Interrupt"; readonly reason: string }
  | { readonly _tag: "Complete"; readonly result: unknown }
  | { readonly _tag: "Fail"; readonly message: string; readonly recoverable: boolean }

/** A value as an argument list, so that a value of type `void` can be omitted. */
type Argument<A> = [A] extends [never] ? [value: never] : [undefined] extends [A] ? [value?: A] : [value: A]

/** The second argument of `step`: one constructor for each kind of decision. */
interface Choices<Own, Inputs, Signal extends string, Result> {
  /** Logs the kernel's own events atomically, and passes each to `reduce`. */
  readonly emit: (...events: ReadonlyArray<Own>) => Next
  /** Runs an action. `reduce` receives `ACTION.succeeded` or `ACTION.failed`. */
  readonly do: <Name extends keyof Inputs & string>(action: Name, ...input: Argument<Inputs[Name]>) => Next
  /** Waits, across restarts. `reduce` receives `slept`. */
  readonly sleep: (duration: DurationInput) => Next
  /** Waits for a signal, or for the first of several. `reduce` receives `SIGNAL.received` or `timedOut`. */
  readonly waitSignal: (
    signal: Signal | ReadonlyArray<Signal>,
    options?: { readonly timeout?: DurationInput | undefined }
  ) => Next
  /** Pauses the run until `resume` is called. `reduce` receives `resumed`. */
  readonly interrupt: (reason: string) => Next
  readonly complete: (...result: Argument<Result>) => Next
  /** Fails the run. If the failure is recoverable, `retry` continues the run, and `reduce` receives `retried`. */
  readonly fail: (message: string, options?: { readonly recoverable?: boolean | undefined }) => Next
}

/**
 * The schema of a secret. The value is stored in full and is not encrypted, but timelines, the sink and the command show
 * it as `"<redacted>"`. The kernel's own code receives it as a `Redacted`.
 */
export const secret = <A, Encoded>(
  schema: Schema.Codec<A, Encoded>
): Schema.Codec<Redacted.Redacted<A>, { readonly $secret: Encoded }> =>
  Schema.Struct({ $secret: schema }).pipe(
    Schema.decodeTo(
      Schema.Redacted(Schema.toType(schema)),
      SchemaTransformation.transform({
        decode: ({ $secret }) => Redacted.make($secret),
        encode: (value) => ({ $secret: Redacted.value(value) })
      })
    )
  )

/**
 * One function for each action. A handler may use any services, and has its own scope. It fails with the action's declared
 * error, which is permanent, or with a `TryAgain`, a `ResilienceError` or an `InjectedFault`, which are retried.
 */
export type Handlers<A> = {
  readonly [Name in keyof A]: (
    input: InputOf<A[Name]>,
    context: ActionContext
  ) => Effect.Effect<SuccessOf<A[Name]>, ErrorOf<A[Name]> | TryAgain | ResilienceError | InjectedFault, unknown>
}

/** The services that the handlers `H` need. */
type HandlerNeeds<H> = Exclude<
  { [Name in keyof H]: H[Name] extends (...args: never) => infer Work ? Effect.Services<Work> : never }[keyof H],
  Scope.Scope
>

/** The second argument of a handler. */
export interface ActionContext {
  readonly runId: string
  /** 32 hex digits: the same for every attempt at this action, across crashes, and different for every other action. */
  readonly idempotencyKey: string
  /** The attempt's number, from 1. Attempts lost to a crash count. */
  readonly attempt: number
  /** Adds to the run's cost, whether or not the attempt then succeeds. */
  readonly reportCost: (amount: number) => Effect.Effect<void>
}

/** The error that a handler fails with to have its action retried. Make one with `transient` or `rateLimited`. */
export interface TryAgain extends Cause.YieldableError {
  readonly _tag: "TryAgain"
  /** `rateLimited` also declares that the attempt had no effect. */
  readonly kind: "transient" | "rateLimited"
  readonly message: string
  readonly retryAfter?: Duration.Duration | undefined
}

const tryAgain = (kind: TryAgain["kind"], message: string, retryAfter: DurationInput | undefined): TryAgain => {
  const millis = SettingsSchema.toMillis(retryAfter)
  return new TryAgainError({ kind, message, retryAfter: millis > 0 ? Duration.millis(millis) : undefined })
}

/** A transient error: the attempt may have taken effect, and another may succeed. The next waits at least `retryAfter`. */
export const transient = (message: string, retryAfter?: DurationInput): TryAgain =>
  tryAgain("transient", message, retryAfter)

/** The dependency rejected the attempt, which had no effect. The next attempt waits at least `retryAfter`. */
export const rateLimited = (retryAfter?: DurationInput): TryAgain =>
  tryAgain("rateLimited", "The dependency asked for a wait.", retryAfter)

/** The options of a kernel's `layer`. */
export interface WorkerOptions {
  /** The most runs that take steps or run actions at once. Default: 100. */
  readonly concurrency?: number | undefined
  /** Whether runs advance by themselves. With false, only `runUntilBlocked` advances them. Default: true. */
  readonly worker?: boolean | undefined
  /**
   * How long closing the layer waits for attempts in flight. Any that remain are interrupted, and an at-most-once action
   * then fails with `OutcomeUnknown`. Default: 0.
   */
  readonly drainTimeout?: DurationInput | undefined
  /**
   * A run fails recoverably after its process has crashed this many times during one action, with no outcome in between.
   * Closing the layer is not a crash. Default: 10. `Infinity` turns the limit off.
   */
  readonly maxCrashes?: number | undefined
}

/** The options of `start`. */
export interface StartOptions {
  /** The time allowed for the whole run, from now and across restarts. A run that has not ended by then fails. */
  readonly deadline?: DurationInput | undefined
}

/** The options of `signal`. */
export interface SignalOptions {
  /** An idempotency key. The signal is dropped if the run has already received a signal with this key. */
  readonly key?: string | undefined
}

/** A run's state after the event numbered `seq`. */
export interface Replayed<State, Result> {
  readonly seq: number
  readonly state: State
  readonly status: Status<Result>
}

type LoadError = RunNotFound | ReplayFailed | RunStoreError
type RequestError = RunRefused | LoadError

/** The methods of a kernel's service. Each also needs the services `R`. */
export interface Operations<Input, State, S extends Signals, Resume, Result, R = never> {
  /** Commits a new run, and returns true. Returns false if a run with this id and the same input exists. */
  readonly start: (
    runId: string,
    input: Input,
    options?: StartOptions
  ) => Effect.Effect<boolean, RunRefused | ReplayFailed | RunStoreError, R>
  /** Advances a run until it has to wait, or ends. Interrupting the caller does not stop the run. */
  readonly runUntilBlocked: (runId: string) => Effect.Effect<Status<Result>, LoadError | AppendRefused, R>
  /** Waits until a run has completed, failed or been cancelled. */
  readonly result: (runId: string) => Effect.Effect<Result, RunFailed | LoadError, R>
  /** Commits a signal, which is buffered until the run waits for it. Returns false for a duplicate. */
  readonly signal: <Name extends keyof S & string>(
    runId: string,
    name: Name,
    ...rest: [...Argument<S[Name]["Type"]>, options?: SignalOptions]
  ) => Effect.Effect<boolean, RequestError, R>
  /** Resumes a run that is paused by `next.interrupt`. */
  readonly resume: (runId: string, ...value: Argument<Resume>) => Effect.Effect<void, RequestError, R>
  /** Ends a run with no further step. An attempt in flight is interrupted, within one poll if another process runs it. */
  readonly cancel: (runId: string, reason?: string) => Effect.Effect<void, RequestError, R>
  /** Continues a run that has failed recoverably. */
  readonly retry: (runId: string) => Effect.Effect<void, RequestError, R>
  readonly status: (runId: string) => Effect.Effect<Status<Result>, LoadError, R>
  /** Rebuilds the state from the first event, under the determinism guard. */
  readonly replay: (runId: string) => Effect.Effect<Replayed<State, Result>, LoadError, R>
  /** Like `replay`, but starts from the latest valid snapshot. */
  readonly replayFromSnapshot: (runId: string) => Effect.Effect<Replayed<State, Result>, LoadError, R>
  /** Like `replayFromSnapshot`, but stops after the event numbered `seq`. */
  readonly stateAt: (runId: string, seq: number) => Effect.Effect<Replayed<State, Result>, RequestError, R>
  /** Replays a run and compares each logged decision with what `step` returns now. Fails at the first difference. */
  readonly verify: (runId: string) => Effect.Effect<Replayed<State, Result>, LoadError, R>
  readonly timeline: (runId: string) => Effect.Effect<Timeline, LoadError, R>
  /** Starts a new, live run with a copy of the events up to `seq`. */
  readonly fork: (runId: string, seq: number, newRunId: string) => Effect.Effect<void, RequestError, R>
}

type Stores = EventStore | SnapshotStore

/** A kernel as a service, with its layers. An invalid definition or invalid options make a layer die. */
export interface ServiceClass<Self, Name extends string, Input, State, Own, A, S extends Signals, Resume, Result>
  extends
    Context.ServiceClass<Self, `seawall/Kernel/${Name}`, Operations<Input, State, S, Resume, Result>>,
    Operations<Input, State, S, Resume, Result, Self> {
  readonly kernelName: Name
  readonly definition: Definition<Input, State, Own, A, S, Resume, Result>
  /** The service with a worker, given the handlers or an effect that makes them. It recovers unfinished runs at once. */
  readonly layer: {
    <H extends Handlers<A>, E, R>(
      handlers: Effect.Effect<H, E, R>,
      options?: WorkerOptions
    ): Layer.Layer<Self, E, Stores | HandlerNeeds<H> | Exclude<R, Scope.Scope>>
    <H extends Handlers<A>>(handlers: H, options?: WorkerOptions): Layer.Layer<Self, never, Stores | HandlerNeeds<H>>
  }
  /** The service without a worker. It starts, signals and reads runs, which a `layer` in any process executes. */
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

const makeClass = (name: string, given: Any["definition"]): unknown => {
  // `definition.maxEventBytes` is a number for users who read it. An invalid size is kept, so that validation reports it.
  const maxEventBytes = SettingsSchema.toBytes(given.maxEventBytes)
  const definition = Number.isNaN(maxEventBytes) ? given : { ...given, maxEventBytes }
  const key = Context.Service<unknown, AnyOperations>()(`seawall/Kernel/${name}`)
  const make = (worker?: WorkerConfig) => Effect.orDie(makeKernel(name, definition, worker))
  const accessors = Record.map(
    operations,
    (_, operation) =>
      (...args: ReadonlyArray<unknown>) =>
        key.use((service): Effect.Effect<unknown> => Reflect.apply(service[operation], undefined, args))
  )
  const layer = (given: AnyHandlers | Effect.Effect<AnyHandlers>, options?: WorkerOptions) =>
    Layer.effect(
      key,
      Effect.flatMap(Effect.isEffect(given) ? given : Effect.succeed(given), (handlers) =>
        make({ ...options, handlers })
      )
    )
  return Object.assign(key, accessors, { kernelName: name, definition, layer, layerClient: Layer.effect(key, make()) })
}

/** Declares a kernel as a service. Its name is stored with its runs. */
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
    // The implementation is untyped. Every value passes through the definition's schemas, which makes these types true.
    makeClass(name, definition as unknown as Any["definition"]) as never
