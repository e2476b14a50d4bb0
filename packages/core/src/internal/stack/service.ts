import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import { dual, identity } from "effect/Function"
import * as Layer from "effect/Layer"
import type { RetryBudget } from "../../RetryBudget.ts"
import type { InvalidConfig } from "../config/InvalidConfig.ts"
import { resolveStack } from "../config/named/resolve.ts"
import type { AnyEffect } from "../pipeline/call.ts"
import { nestable, startWork } from "../pipeline/decisions.ts"
import type { CallOptions, Hooks } from "../pipeline/hooks.ts"
import type { ExecuteWith } from "../pipeline/stage.ts"
import { makeStack } from "./make.ts"
import type { StackSettings } from "./settings.ts"
import type { Stack, StackError } from "./types.ts"

export interface ServiceOptions extends Omit<StackSettings, "budget">, Hooks {
  /** As for any stack, or the key of a service that is a `RetryBudget`, which the layers then require. */
  readonly budget?: StackSettings["budget"] | Effect.Effect<RetryBudget, never, unknown>
}

/** The services that a stack's layers need. */
type Needs<O> = O extends { readonly budget: Effect.Effect<RetryBudget, never, infer R> } ? R : never

/** A stack as a service, with its layers. */
export interface ServiceClass<Self, Name extends string, O> extends Context.ServiceClass<
  Self,
  `seawall/Policy/${Name}`,
  Stack<O>
> {
  /** Runs an effect through the stack in the context. */
  readonly execute: <A, E, R>(self: Effect.Effect<A, E, R>) => Effect.Effect<A, E | StackError<O>, R | Self>
  readonly executeWith: ExecuteWith<StackError<O>, Self>
  /** The stack as declared. Its options are code, so nonsense in them is a defect. */
  readonly layer: Layer.Layer<Self, never, Needs<O>>
  /**
   * The stack as declared, tuned by the environment and by the file of `PolicyConfig.layerFile`, if that is provided.
   * They cannot add or remove a policy, so the error type stays true.
   */
  readonly layerConfig: Layer.Layer<Self, InvalidConfig, Needs<O>>
  /** Passes every call straight through, for tests. The policies are there, and see no traffic. */
  readonly layerNoop: Layer.Layer<Self>
}

export const makeService = <Self, Name extends string, O extends ServiceOptions>(
  name: Name,
  options: O
): ServiceClass<Self, Name, O> => {
  const key = Context.Service<Self, Stack<O>>()(`seawall/Policy/${name}`)
  const declared = Effect.gen(function* () {
    const budget = Effect.isEffect(options.budget) ? yield* options.budget : options.budget
    return { ...options, budget, name }
    // An effect given as `budget` needs exactly `Needs<O>`, which is how that type is defined.
  }) as Effect.Effect<StackSettings & { readonly name: string }, never, Needs<O>>

  const configured = Effect.flatMap(declared, (code) => resolveStack(name, code, true))

  const idle = makeStack<O>({ ...options, budget: undefined, chaos: options.chaos && {}, name })
  const passThrough = { execute: identity, executeWith: dual(2, (self: AnyEffect, _call: CallOptions) => self) }

  const through = (call: (stack: Stack<O>) => AnyEffect) =>
    nestable(
      key.use(call),
      (fiber, outer) =>
        // The service is among the requirements of the effect that this stands in for.
        key.use((stack) => startWork(call(stack), fiber, outer)) as AnyEffect
    )

  return Object.assign(key, {
    execute: (self: AnyEffect) => through((stack) => stack.execute(self)),
    executeWith: dual(2, (self: AnyEffect, call: CallOptions) => through((stack) => stack.executeWith(self, call))),
    layer: Layer.effect(key, Effect.orDie(Effect.flatMap(declared, makeStack<O>))),
    layerConfig: Layer.effect(
      key,
      Effect.flatMap(configured, (tuned) => Effect.orDie(makeStack<O>(tuned)))
    ),
    layerNoop: Layer.effect(key, Effect.orDie(Effect.map(idle, (stack) => ({ ...stack, ...passThrough }))))
  }) as ServiceClass<Self, Name, O>
}
