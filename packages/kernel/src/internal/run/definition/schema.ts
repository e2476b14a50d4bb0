import type { Policy, Retry } from "@seawall/core"
import { SettingsSchema as Field } from "@seawall/core/settings"
import * as Predicate from "effect/Predicate"
import * as Schema from "effect/Schema"
import * as Struct from "effect/Struct"
import type { ActionFailure, Entry } from "../log/events.ts"
import type { Choices, Next } from "./next.ts"
import { findUnwrappedRedacted } from "./secrets.ts"

/** A schema that needs no service. Its values are stored as JSON. */
export type AnySchema = Schema.Codec<unknown, unknown>

/** How often an action is tried, and how long it waits between attempts. */
export interface ActionRetry extends Retry.BackoffSettings {
  /** How many transient failures end the action. The default is 10. `initialDelay` defaults to 1 second here. */
  readonly maxAttempts?: number | undefined
  /** How many rate-limited attempts end it. They are counted apart. The default is 100. */
  readonly maxRateLimited?: number | undefined
}

/** Something that a run does in the world. A schema that is left out is `Schema.Void`, or for `error`, `Schema.Never`. */
export interface Action {
  readonly input?: AnySchema | undefined
  readonly success?: AnySchema | undefined
  /** Its permanent errors, which are not retried. */
  readonly error?: AnySchema | undefined
  /** Never runs it again after an attempt that may have had its effect. The default is false. */
  readonly atMostOnce?: boolean | undefined
  readonly retry?: ActionRetry | undefined
  /** A stack around each attempt, shared by all runs. Attempts are logged, so it has no retry or hedge of its own. */
  readonly policy?: Omit<Policy.Settings, "retry" | "hedge" | "budget"> | undefined
}

export type Actions = Readonly<Record<string, Action>>
export type Signals = Readonly<Record<string, AnySchema>>

type TypeAt<A, Key extends string, Otherwise> = A extends { readonly [K in Key]: AnySchema }
  ? A[Key]["Type"]
  : Otherwise
export type InputOf<A> = TypeAt<A, "input", void>
export type SuccessOf<A> = TypeAt<A, "success", void>
export type ErrorOf<A> = TypeAt<A, "error", never>

type ActionEvent<A> = {
  readonly [Name in keyof A & string]:
    | { readonly _tag: `${Name}.succeeded`; readonly value: SuccessOf<A[Name]> }
    | { readonly _tag: `${Name}.failed`; readonly failure: ActionFailure<ErrorOf<A[Name]>> }
}[keyof A & string]

type SignalEvent<S extends Signals> = {
  readonly [Name in keyof S & string]: { readonly _tag: `${Name}.received`; readonly payload: S[Name]["Type"] }
}[keyof S & string]

/** What a reducer gets. Each of Seawall's has the `time` at which it was logged, in milliseconds since the Unix epoch. */
export type Event<Own, A, S extends Signals, Resume> =
  | Own
  | ({ readonly time: number } & (
      | ActionEvent<A>
      | SignalEvent<S>
      | { readonly _tag: "timedOut"; readonly signals: ReadonlyArray<keyof S & string> }
      | { readonly _tag: "slept" }
      | { readonly _tag: "resumed"; readonly value: Resume }
      | { readonly _tag: "retried" }
    ))

type NoOtherKeys<A> = { readonly [Name in keyof A]: { readonly [K in Exclude<keyof A[Name], keyof Action>]: never } }

/** A kernel: its schemas, and three pure functions. */
export interface Definition<Input, State, Own, A, S extends Signals, Resume, Result, Size = number> {
  /** Raise it when stored runs no longer mean what they did, and say under `migrations` how to read them. */
  readonly version: number
  readonly input: Schema.Codec<Input, unknown>
  readonly state: Schema.Codec<State, unknown>
  /** The kernel's own events, each with a `_tag`, for `next.emit`. */
  readonly events?: Schema.Codec<Own, unknown> | undefined
  readonly actions?: (A & NoInfer<NoOtherKeys<A>>) | undefined
  readonly signals?: S | undefined
  /** The value that `resume` takes. The default is `Schema.Void`. */
  readonly resume?: Schema.Codec<Resume, unknown> | undefined
  readonly result: Schema.Codec<Result, unknown>
  readonly initial: (input: NoInfer<Input>) => NoInfer<State>
  readonly reduce: (state: NoInfer<State>, event: NoInfer<Event<Own, A, S, Resume>>) => NoInfer<State>
  readonly step: (
    state: NoInfer<State>,
    next: NoInfer<Choices<Own, { readonly [Name in keyof A]: InputOf<A[Name]> }, keyof S & string, Result>>
  ) => Next
  /** Under each old version, the function that turns one of its stored events into the next version's. */
  readonly migrations?: Readonly<Record<number, (event: Entry) => Entry>> | undefined
  /** How many events apart snapshots are. The default is 100. */
  readonly snapshotEvery?: number | undefined
  /** The most that one event may take as JSON. The default is 1 MiB. */
  readonly maxEventBytes?: Size | undefined
  /** How many steps in a row may neither run an action nor wait, before the run fails. The default is 10,000. */
  readonly maxIdleSteps?: number | undefined
  /**
   * What happens when an action fails and `reduce` leaves the state as it was, so that `step` would ask for the action
   * again. `"repeat"`, the default, allows that after a wait that doubles from 1 second to 5 minutes, and each repeat has
   * a new idempotency key. `"fail"` fails the run recoverably.
   */
  readonly onIgnoredFailure?: "repeat" | "fail" | undefined
}

export type AnyDefinition = Definition<unknown, unknown, unknown, Actions, Signals, unknown, unknown>

const aSchema = Field.codeOnly<AnySchema>("a Schema", Schema.isSchema).check(Schema.makeFilter(findUnwrappedRedacted))
const aFunction = <F>() => Field.codeOnly<F>("a function", Predicate.isFunction)
const optionalCount = (maximum?: number) => Schema.optional(Field.count(1, maximum))

const action = Field.struct<Action>({
  input: Schema.optional(aSchema),
  success: Schema.optional(aSchema),
  error: Schema.optional(aSchema),
  atMostOnce: Schema.optional(Field.flag),
  retry: Schema.optional(
    Field.struct<ActionRetry>(
      { ...Field.backoffFields, maxAttempts: optionalCount(), maxRateLimited: optionalCount() },
      Field.backoffRule
    )
  ),
  policy: Schema.optional(
    Field.struct<NonNullable<Action["policy"]>>(
      Struct.omit(Field.stackFields, ["retry", "hedge", "budget"]),
      Field.stackRule
    )
  )
})

/** Checks a definition as far as can be done without running it. */
export const definitionSchema: Schema.Codec<unknown> = Schema.Struct({
  name: Schema.String.check(Schema.isMinLength(1, { expected: "a name" })),
  version: Field.count(1, 2 ** 31 - 1),
  input: aSchema,
  state: aSchema,
  events: Schema.optional(aSchema),
  actions: Schema.optional(Schema.Record(Schema.String, action)),
  signals: Schema.optional(Schema.Record(Schema.String, aSchema)),
  resume: Schema.optional(aSchema),
  result: aSchema,
  initial: aFunction(),
  reduce: aFunction(),
  step: aFunction(),
  migrations: Schema.optional(Schema.Record(Schema.String, aFunction())),
  snapshotEvery: optionalCount(),
  maxEventBytes: Schema.optional(Field.size(1, 64 * 1024 * 1024)),
  maxIdleSteps: optionalCount(),
  onIgnoredFailure: Schema.optional(Field.oneOf("repeat", "fail"))
})
