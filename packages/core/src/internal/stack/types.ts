import type * as Effect from "effect/Effect"
import type * as Stream from "effect/Stream"
import type { InvalidOptions } from "../../Errors.ts"
import type { Patch } from "../options/validate.ts"
import type { Policy, Tunable } from "../pipeline/stage.ts"
import type { Observable } from "../telemetry/monitor.ts"
import type { DurationInput } from "../time/duration.ts"
import type { TimeoutSettings } from "../deadline/settings.ts"
import type { MemberKey, Members } from "./policyTable.ts"
import type { StackSettings } from "./settings.ts"

/** The policies that options of type `O` may turn on. */
export type Possible<O> = O extends unknown
  ? { [K in keyof O & MemberKey]-?: [O[K]] extends [undefined] ? never : K }[keyof O & MemberKey]
  : never

/** The policies that options of type `O` are sure to turn on. */
type Certain<O> = { [K in keyof O & MemberKey]-?: undefined extends O[K] ? never : K }[keyof O & MemberKey]

/** The errors that a policy adds. One that adds some must be declared as a `Policy<E>`, or they are `unknown`. */
export type ErrorOf<P> =
  P extends Policy<never> ? never : Required<P> extends { readonly "~errors": () => infer E } ? E : unknown

/** The errors that a stack with options of type `O` adds. */
export type StackError<O> = ErrorOf<Members[Possible<O>]>

/** One entry of `T` for each policy of the stack, optional where the options' type leaves the policy in doubt. */
type PerMember<O, T extends Record<MemberKey, unknown>> = { readonly [K in Certain<O>]: T[K] } & {
  readonly [K in Exclude<Possible<O>, Certain<O>>]?: T[K]
}

export type StackStats<O> = PerMember<O, { [K in MemberKey]: Effect.Success<Members[K]["stats"]> }>

export type StackEvent<O> = Stream.Success<Members[Possible<O>]["events"]>

type Patches = {
  readonly [K in MemberKey]: K extends "deadline"
    ? DurationInput
    : K extends "timeout"
      ? DurationInput | Patch<TimeoutSettings>
      : Patch<NonNullable<StackSettings[K]>>
}

/** New settings for some of the policies that a stack already has. */
export type StackPatch<O> = { readonly [K in Possible<O>]?: Patches[K] | undefined } & Pick<StackSettings, "budget">

/** Policies in the standard order under one name. Each is also there under its key, such as `stack.bulkhead`. */
export type Stack<O> = Tunable<StackError<O>> &
  Observable<StackStats<O>, StackEvent<O>> &
  PerMember<O, Members> & {
    /** Changes settings in place, keeping state. It cannot add a policy, and a refused patch changes nothing. */
    readonly reconfigure: (patch: StackPatch<O>) => Effect.Effect<void, InvalidOptions>
  }

type KeysOf<T> = T extends object ? keyof T : never

/** Makes each key of `O` that `Known` lacks an error, at both levels. Inference would otherwise accept it silently. */
export type Exact<O, Known> = {
  readonly [K in keyof O]: K extends keyof Known
    ? K extends MemberKey | "budget"
      ? ExactInner<O[K], KeysOf<Known[K]>>
      : unknown
    : never
}

type ExactInner<Value, Keys> = Value extends Effect.Effect<unknown, unknown, unknown> | ReadonlyArray<unknown>
  ? Value
  : Value extends object
    ? { readonly [K in keyof Value]: K extends Keys ? ExactBudget<K, Value[K]> : never }
    : Value

type ExactBudget<Key, Value> = Key extends "budget" ? ExactInner<Value, KeysOf<StackSettings["budget"]>> : unknown
