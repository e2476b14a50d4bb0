/**
 * Combines policies: as a stack in the standard order, which can be a value or a service, or in any order.
 *
 * **Example**
 *
 * ```ts
 * import { Policy } from "@seawall/core"
 * import { Effect } from "effect"
 *
 * declare const charge: Effect.Effect<string, Error>
 *
 * class Payments extends Policy.Service<Payments>()("payments", { retry: {}, timeout: "500 millis" }) {}
 *
 * await charge.pipe(Payments.execute, Effect.provide(Payments.layer), Effect.runPromise)
 * ```
 */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import { dual, identity } from "effect/Function"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import type * as AdaptiveLimit from "./AdaptiveLimit.ts"
import type * as Bulkhead from "./Bulkhead.ts"
import type * as Chaos from "./Chaos.ts"
import type * as CircuitBreaker from "./CircuitBreaker.ts"
import type { InvalidConfig, InvalidOptions } from "./Errors.ts"
import type * as Hedge from "./Hedge.ts"
import { resolveStack } from "./internal/config/named/resolve.ts"
import type { Patch } from "./internal/options/validate.ts"
import type { AnyEffect } from "./internal/pipeline/call.ts"
import { nestable, startWork } from "./internal/pipeline/decisions.ts"
import { chain, type ExecuteWith, fromStage, toStage, withHooks as hooked } from "./internal/pipeline/stage.ts"
import { makeStack } from "./internal/stack/make.ts"
import { makeReloadableStack } from "./internal/stack/reloadable.ts"
import type { Exact, PolicyByKey, PerPolicy, PolicyKey, Possible, StackEvent } from "./internal/stack/types.ts"
import type { Observable } from "./internal/telemetry/monitor.ts"
import type { DurationInput } from "./internal/time/duration.ts"
import type * as RateLimiter from "./RateLimiter.ts"
import type * as Retry from "./Retry.ts"
import type { RetryBudget, Settings as BudgetSettings } from "./RetryBudget.ts"
import type * as Timeout from "./Timeout.ts"

/** Wraps any effect, and adds exactly its own errors to the type. An object with this one method is a policy. */
export interface Policy<out E> {
  readonly execute: <A, E2, R>(self: Effect.Effect<A, E2, R>) => Effect.Effect<A, E | E2, R>
  /** Never set. The compiler cannot read `E` back from a generic `execute`, so it is kept here too. */
  readonly "~errors"?: () => E
}

/** A policy that also takes options for one call. All of Seawall's do. */
export interface Tunable<out E> extends Policy<E> {
  readonly executeWith: ExecuteWith<E>
}

/**
 * What an attempt says about the dependency. A `failure` counts against it and may be retried. A `neutral` attempt
 * says nothing: it opens no breaker and moves no limit.
 */
export type Outcome = "success" | "failure" | "neutral"

/** Classifies attempts. Each function may be called more than once for an attempt; `undefined` keeps the default. */
export interface Classifier<A = unknown, E = unknown> {
  /** By default an error is a `failure`. This is not called for the errors that this process's policies raise. */
  readonly classifyError?: ((error: E) => Outcome | undefined) | undefined
  /** By default a value is a `success`. */
  readonly classifyResult?: ((result: A) => Outcome | undefined) | undefined
}

/** What policies need to know about the values and errors of the calls that they run. */
export interface Hooks<A = unknown, E = unknown> extends Classifier<A, E> {
  /** Whether another attempt is worth making. It also sees Seawall's errors. By default, failures are retried. */
  readonly shouldRetryError?: ((error: unknown) => boolean | undefined) | undefined
  /** Whether another attempt is worth making after a value. By default, those classified as failures are retried. */
  readonly shouldRetryResult?: ((result: A) => boolean | undefined) | undefined
  /** How long the dependency asked callers to wait, given the error or the value of an attempt. */
  readonly retryAfter?: ((outcome: A | E) => DurationInput | undefined) | undefined
  /** Frees a value that an attempt produced and the caller will not get. It is called once for each such value. */
  readonly release?: ((result: A) => Effect.Effect<unknown>) | undefined
}

/** Options for one call. A hook given here replaces the policy's. */
export interface CallOptions<A = unknown, E = unknown> extends Hooks<A, E> {
  /** Replaces the duration of the policy's timeout, up to its `maxDuration`. */
  readonly timeout?: DurationInput | undefined
  /** `false` for a call that must not be retried, nor hedged unless `hedge` is `true`. */
  readonly retry?: boolean | undefined
  /** `false` for a call that must not be hedged. Default: the value of `retry`. */
  readonly hedge?: boolean | undefined
  /**
   * Whether the attempt is waiting for the caller's own side, such as for a stalled upload. It is called when a timeout
   * or deadline expires, and if it returns true the attempt is neutral.
   */
  readonly waitingOnCaller?: (() => boolean) | undefined
  /** How many of a rate limiter's permits the call takes. Default: 1. */
  readonly weight?: number | undefined
}

/** The policies of a stack, each under its key. One that is left out is off. */
export interface Settings {
  /** The time for the whole call, with all of its waits and attempts. */
  readonly deadline?: DurationInput | undefined
  readonly retry?: Retry.Settings | undefined
  readonly hedge?: Hedge.Settings | undefined
  readonly circuitBreaker?: CircuitBreaker.Settings | undefined
  readonly rateLimiter?: RateLimiter.Settings | undefined
  readonly bulkhead?: Bulkhead.Settings | undefined
  /** A bulkhead that sizes itself. A stack has this or `bulkhead`. */
  readonly adaptive?: AdaptiveLimit.Settings | undefined
  /** The time for one attempt. */
  readonly timeout?: DurationInput | Timeout.Settings | undefined
  readonly chaos?: Chaos.Settings | undefined
  /** What `retry` and `hedge` draw on together: `false` for no limit, budget settings, or a shared `RetryBudget`. */
  readonly budget?: boolean | BudgetSettings | RetryBudget | undefined
}

/** What `make` takes: a name, the settings and any hooks. */
export interface Options extends Settings, Hooks {
  readonly name: string
}

/** The errors that a policy adds. One that adds some must be declared as a `Policy<E>`, or they are `unknown`. */
export type ErrorOf<P> =
  P extends Policy<never> ? never : Required<P> extends { readonly "~errors": () => infer E } ? E : unknown

/** The errors that a stack with options of type `O` adds. */
export type StackError<O> = ErrorOf<PolicyByKey[Possible<O>]>

/** The `stats` of a stack that was made with the options `O`: each policy's, under its key. */
export type StackStats<O> = PerPolicy<O, { [K in PolicyKey]: Effect.Success<PolicyByKey[K]["stats"]> }>

type Patches = {
  readonly [K in PolicyKey]: K extends "deadline"
    ? DurationInput
    : K extends "timeout"
      ? DurationInput | Patch<Timeout.Settings>
      : Patch<NonNullable<Settings[K]>>
}

/** New settings for some of the policies that a stack already has. */
export type StackPatch<O> = { readonly [K in Possible<O>]?: Patches[K] | undefined } & Pick<Settings, "budget">

/** Policies in the standard order under one name. Each is also there under its key, such as `stack.bulkhead`. */
export type Stack<O> = Tunable<StackError<O>> &
  Observable<StackStats<O>, StackEvent<O>> &
  PerPolicy<O, PolicyByKey> & {
    /** Changes settings in place, keeping state. It cannot add a policy, and an invalid patch changes nothing. */
    readonly reconfigure: (patch: StackPatch<O>) => Effect.Effect<void, InvalidOptions>
  }

/**
 * Makes a stack. Whatever order its keys are written in, it runs them outermost first as `deadline`, `retry`, `hedge`,
 * `circuitBreaker`, `rateLimiter`, `bulkhead` or `adaptive`, `timeout`, `chaos`. Its error type follows from its keys.
 */
export const make = <const O extends Options>(
  options: O & Exact<O, Options>
): Effect.Effect<Stack<O>, InvalidOptions, Scope.Scope> => makeStack<O>(options)

/**
 * A stack that can gain and lose policies, so its type has the errors of them all. Like any stack, it has each of its
 * current policies under its key, and its `events` include those of the policies that it gains.
 */
export interface Reloadable extends Omit<Stack<Settings>, "reconfigure"> {
  /**
   * Validates a whole new set of settings, makes the policies that the stack lacks, and returns the step that commits
   * the change. Calls see no change until then, and the commit cannot fail, so several stacks can change together or
   * not at all. Commit before the scope closes: closing it first discards the change.
   *
   * A policy that stays keeps its state, and a setting that is left out returns to its default. Calls in flight finish
   * under the policies that they began with. A policy that is removed closes after the last of them has returned.
   */
  readonly prepare: (settings: Settings) => Effect.Effect<Effect.Effect<void>, InvalidOptions, Scope.Scope>
}

/**
 * Makes a stack whose policies can be replaced while it runs, such as when a configuration file changes. Its name and
 * its hooks never change.
 *
 * **Example**
 *
 * ```ts
 * import { Policy } from "@seawall/core"
 * import { Effect } from "effect"
 *
 * const program = Effect.gen(function* () {
 *   const stack = yield* Policy.makeReloadable({ name: "search", circuitBreaker: {}, timeout: "2 seconds" })
 *   // The breaker keeps its state, the timeout is removed, and a bulkhead is added.
 *   yield* Effect.scoped(Effect.flatten(stack.prepare({ circuitBreaker: {}, bulkhead: { maxConcurrent: 20 } })))
 * })
 * ```
 */
export const makeReloadable = (options: Options): Effect.Effect<Reloadable, InvalidOptions, Scope.Scope> =>
  makeReloadableStack(options)

/** What `Service` takes after the name: the settings and any hooks. */
export interface ServiceOptions extends Omit<Settings, "budget">, Hooks {
  /** As for any stack, or the key of a service that is a `RetryBudget`, which the layers then require. */
  readonly budget?: Settings["budget"] | Effect.Effect<RetryBudget, never, unknown>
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
  /** The stack as declared. Its options are code, so an invalid one is a defect. */
  readonly layer: Layer.Layer<Self, never, Needs<O>>
  /**
   * The stack as declared, tuned by the environment and by the file of `PolicyConfig.layerFile`, if that is provided.
   * They cannot add or remove a policy, so the error type stays true.
   */
  readonly layerConfig: Layer.Layer<Self, InvalidConfig, Needs<O>>
  /** Passes every call straight through, for tests. The policies are there, and see no traffic. */
  readonly layerNoop: Layer.Layer<Self>
}

/** Declares a stack as a service. The class has `execute`, and the layers that provide it. */
export const Service =
  <Self>() =>
  <const Name extends string, const O extends ServiceOptions>(
    name: Name,
    options: O & Exact<O, ServiceOptions>
  ): ServiceClass<Self, Name, O> => {
    const key = Context.Service<Self, Stack<O>>()(`seawall/Policy/${name}`)
    const declared = Effect.gen(function* () {
      const budget = Effect.isEffect(options.budget) ? yield* options.budget : options.budget
      return { ...options, budget, name }
      // An effect given as `budget` needs exactly `Needs<O>`, which is how that type is defined.
    }) as Effect.Effect<Settings & { readonly name: string }, never, Needs<O>>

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

/** Joins any policies, Seawall's or your own, outermost first. They then act as one stack. */
export const compose = <const Policies extends ReadonlyArray<Policy<unknown>>>(
  ...policies: Policies
): Tunable<ErrorOf<Policies[number]>> => fromStage(chain(policies.map(toStage)))

/** Sets hooks for every policy in a composition at once. They replace each policy's own. */
export const withHooks = <E>(policy: Policy<E>, hooks: Hooks): Tunable<E> => fromStage(hooked(toStage(policy), hooks))
