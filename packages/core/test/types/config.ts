import {
  type BulkheadFull,
  type CircuitOpen,
  type DeadlineExceeded,
  type InjectedFault,
  type InvalidConfig,
  type Overloaded,
  Policy,
  Presets,
  type RateLimited,
  type RetryBudget,
  type TimedOut
} from "@seawall/core"
import { PolicyConfig } from "@seawall/core/config"
import { Context, type Effect, type Layer } from "effect"
import { expectTypeOf } from "vitest"

type Common = DeadlineExceeded | CircuitOpen | TimedOut
declare const errorsOf: <E>(made: Effect.Effect<Policy.Policy<E>, unknown, unknown>) => E

expectTypeOf(errorsOf(Policy.make({ ...Presets.production, name: "a" }))).toEqualTypeOf<Common | BulkheadFull>()
expectTypeOf(errorsOf(Policy.make({ ...Presets.development, name: "a" }))).toEqualTypeOf<Common | BulkheadFull>()

class Search extends Policy.Service<Search>()("search", { ...Presets.production, bulkhead: undefined, adaptive: {} }) {}
expectTypeOf(errorsOf(Search)).toEqualTypeOf<Common | Overloaded>()
expectTypeOf(Search.layerConfig).toEqualTypeOf<Layer.Layer<Search, InvalidConfig>>()

class Shared extends Context.Service<Shared, RetryBudget.RetryBudget>()("Shared") {}
class Orders extends Policy.Service<Orders>()("orders", { retry: {}, budget: Shared }) {}
expectTypeOf(Orders.layerConfig).toEqualTypeOf<Layer.Layer<Orders, InvalidConfig, Shared>>()

expectTypeOf(errorsOf(PolicyConfig.rateLimiter("a", { refillRate: 1 }))).toEqualTypeOf<RateLimited>()
expectTypeOf(errorsOf(PolicyConfig.stack("a", Presets.production))).toEqualTypeOf<
  Common | BulkheadFull | Overloaded | RateLimited | InjectedFault
>()

// @ts-expect-error: a misspelt default
PolicyConfig.retry("a", { maxAtempts: 1 })
