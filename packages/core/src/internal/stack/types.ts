/** The type-level helpers behind `Policy.Stack`, which are not part of the public API. */
import type * as Effect from "effect/Effect"
import type * as Stream from "effect/Stream"
import type * as AdaptiveLimit from "../../AdaptiveLimit.ts"
import type * as Bulkhead from "../../Bulkhead.ts"
import type * as Chaos from "../../Chaos.ts"
import type * as CircuitBreaker from "../../CircuitBreaker.ts"
import type * as Deadline from "../../Deadline.ts"
import type * as Hedge from "../../Hedge.ts"
import type { Settings } from "../../Policy.ts"
import type * as RateLimiter from "../../RateLimiter.ts"
import type * as Retry from "../../Retry.ts"
import type * as Timeout from "../../Timeout.ts"

/** The policy behind each key of a stack. */
export interface PolicyByKey {
  readonly deadline: Deadline.Deadline
  readonly retry: Retry.Retry
  readonly hedge: Hedge.Hedge
  readonly circuitBreaker: CircuitBreaker.CircuitBreaker
  readonly rateLimiter: RateLimiter.RateLimiter
  readonly bulkhead: Bulkhead.Bulkhead
  readonly adaptive: AdaptiveLimit.AdaptiveLimit
  readonly timeout: Timeout.Timeout
  readonly chaos: Chaos.Chaos
}

export type PolicyKey = keyof PolicyByKey

/** The policies that options of type `O` may turn on. */
export type Possible<O> = O extends unknown
  ? { [K in keyof O & PolicyKey]-?: [O[K]] extends [undefined] ? never : K }[keyof O & PolicyKey]
  : never

/** The policies that options of type `O` are sure to turn on. */
type Certain<O> = { [K in keyof O & PolicyKey]-?: undefined extends O[K] ? never : K }[keyof O & PolicyKey]

/** One entry of `T` for each policy of the stack. It is optional if the policy is optional in `O`. */
export type PerPolicy<O, T extends Record<PolicyKey, unknown>> = { readonly [K in Certain<O>]: T[K] } & {
  readonly [K in Exclude<Possible<O>, Certain<O>>]?: T[K]
}

export type StackEvent<O> = Stream.Success<PolicyByKey[Possible<O>]["events"]>

type KeysOf<T> = T extends object ? keyof T : never

/** Makes each key of `O` that `Known` lacks an error, at both levels. Inference would otherwise accept it silently. */
export type Exact<O, Known> = {
  readonly [K in keyof O]: K extends keyof Known
    ? K extends PolicyKey | "budget"
      ? ExactInner<O[K], KeysOf<Known[K]>>
      : unknown
    : never
}

type ExactInner<Value, Keys> = Value extends Effect.Effect<unknown, unknown, unknown> | ReadonlyArray<unknown>
  ? Value
  : Value extends object
    ? { readonly [K in keyof Value]: K extends Keys ? ExactBudget<K, Value[K]> : never }
    : Value

type ExactBudget<Key, Value> = Key extends "budget" ? ExactInner<Value, KeysOf<Settings["budget"]>> : unknown
