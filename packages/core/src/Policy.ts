/** Policies together: a stack in the standard order, as a value or a service, or any policies in any order. */
import type * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { InvalidOptions } from "./Errors.ts"
import type { CallOptions, Classifier, Hooks, Outcome } from "./internal/pipeline/hooks.ts"
import { chain, fromStage, type Policy, toStage, type Tunable, withHooks as hooked } from "./internal/pipeline/stage.ts"
import { makeStack } from "./internal/stack/make.ts"
import { makeService, type ServiceClass, type ServiceOptions } from "./internal/stack/service.ts"
import type { StackSettings } from "./internal/stack/settings.ts"
import type { ErrorOf, Exact, Stack, StackError, StackPatch, StackStats } from "./internal/stack/types.ts"

export type {
  CallOptions,
  Classifier,
  ErrorOf,
  Hooks,
  Outcome,
  Policy,
  ServiceClass,
  /** What `Service` takes after the name: the settings and any hooks. */
  ServiceOptions,
  Stack,
  StackError,
  StackPatch,
  /** The `stats` of a stack that was made with the options `O`: each policy's, under its key. */
  StackStats,
  Tunable
}

/** The policies of a stack, each under its key. One that is left out is off. */
export interface Settings extends StackSettings {}

/** What `make` takes: a name, the settings and any hooks. */
export interface Options extends Settings, Hooks {
  readonly name: string
}

/**
 * Makes a stack. Whatever order its keys are written in, it runs them outermost first as `deadline`, `retry`, `hedge`,
 * `circuitBreaker`, `rateLimiter`, `bulkhead` or `adaptive`, `timeout`, `chaos`. Its error type follows from its keys.
 */
export const make = <const O extends Options>(
  options: O & Exact<O, Options>
): Effect.Effect<Stack<O>, InvalidOptions, Scope.Scope> => makeStack<O>(options)

/**
 * Declares a stack as a service.
 *
 * ```ts
 * import { Policy } from "@seawall/core"
 * import { Effect } from "effect"
 *
 * class Payments extends Policy.Service<Payments>()("payments", { retry: {}, timeout: "500 millis" }) {}
 *
 * await Effect.succeed("paid").pipe(Payments.execute, Effect.provide(Payments.layer), Effect.runPromise)
 * ```
 */
export const Service =
  <Self>() =>
  <const Name extends string, const O extends ServiceOptions>(
    name: Name,
    options: O & Exact<O, ServiceOptions>
  ): ServiceClass<Self, Name, O> =>
    makeService<Self, Name, O>(name, options)

/** Joins any policies, Seawall's or your own, outermost first. They then act as one stack. */
export const compose = <const Policies extends ReadonlyArray<Policy<unknown>>>(
  ...policies: Policies
): Tunable<ErrorOf<Policies[number]>> => fromStage(chain(policies.map(toStage)))

/** Gives hooks to every policy in a composition at once. They replace each policy's own. */
export const withHooks = <E>(policy: Policy<E>, hooks: Hooks): Tunable<E> => fromStage(hooked(toStage(policy), hooks))
