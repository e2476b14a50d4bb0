import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import * as Schema from "effect/Schema"
import { define } from "../options/definition.ts"
import * as Field from "../options/fields.ts"
import { componentFields, type ComponentSettings, pollFields, type PollSettings } from "./settings.ts"
import { type CheckResult, type State, statuses } from "./state.ts"

/** What `reconfigure` can change of a polled check. */
export interface CheckSettings extends PollSettings, ComponentSettings {}

/** A component whose check is run at intervals, for `addCheck`. */
export interface CheckOptions<E = never, R = never> extends CheckSettings {
  readonly name: string
  /** One run of the check. It passes unless it fails, times out, or gives `false` or an unhealthy state. */
  readonly check: Effect.Effect<CheckResult, E, R>
  /** The reason to show for an error. By default only the error's tag or class is shown. */
  readonly describeError?: ((error: E) => string) | undefined
}

/** A component whose state you set, for `addManual`. */
export interface ManualOptions extends ComponentSettings {
  readonly name: string
  /** The state until the first `set`. By default the component is still starting. */
  readonly initial?: State | undefined
}

/** A component whose state is read for each report, for `addDerived`. */
export interface DerivedOptions<R = never> extends ComponentSettings {
  readonly name: string
  /** Run for each report. It must answer from memory, without waiting. */
  readonly read: Effect.Effect<State | boolean, unknown, R>
}

/** Whether a value is a state. Its reason is checked when it is copied. */
export const isState = (u: unknown): u is State =>
  Predicate.hasProperty(u, "status") && statuses.some((status) => status === u.status)

export const EXPECTED_STATE = "Health.healthy, Health.degraded(reason) or Health.unhealthy(reason)"

type Own<Options, Settings> = Omit<Options, keyof Settings | "name">

export const checkOptions: Schema.Codec<CheckOptions<unknown>> = define<
  CheckSettings,
  Own<CheckOptions<unknown>, CheckSettings>
>(
  { ...pollFields, ...componentFields },
  { check: Field.codeOnly("an Effect", Effect.isEffect), describeError: Field.callback() }
).options

export const manualOptions: Schema.Codec<ManualOptions> = define<
  ComponentSettings,
  Own<ManualOptions, ComponentSettings>
>(componentFields, { initial: Schema.optional(Field.codeOnly(EXPECTED_STATE, isState)) }).options

export const derivedOptions: Schema.Codec<DerivedOptions> = define<
  ComponentSettings,
  Own<DerivedOptions, ComponentSettings>
>(componentFields, { read: Field.codeOnly("an Effect", Effect.isEffect) }).options
