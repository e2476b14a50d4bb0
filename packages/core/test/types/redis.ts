import * as NodeRedis from "@effect/platform-node/NodeRedis"
import { type CircuitOpen, type InvalidOptions, Policy, type RateLimited, RateLimiter } from "@seawall/core"
import { RedisSharing } from "@seawall/core/redis"
import { Effect, Layer } from "effect"
import { expectTypeOf } from "vitest"

class Api extends Policy.Service<Api>()("api", { circuitBreaker: {}, rateLimiter: { capacity: 1, refillRate: 1 } }) {}

// The client's errors never reach the application, and a call's errors are what they were.
const shared = RedisSharing.layer(NodeRedis.layer({ url: "redis://127.0.0.1:6379" }))
expectTypeOf(shared).toEqualTypeOf<Layer.Layer<RedisSharing.RedisSharing, InvalidOptions>>()
expectTypeOf(Layer.provide(Api.layer, shared)).toEqualTypeOf<Layer.Layer<Api, InvalidOptions>>()
expectTypeOf(Api.execute(Effect.void)).toEqualTypeOf<Effect.Effect<void, CircuitOpen | RateLimited, Api>>()

// @ts-expect-error There is no way to admit everything.
RedisSharing.layer(NodeRedis.layer(), { whenUnavailable: "allow" })

// @ts-expect-error The layer must provide a client.
RedisSharing.layer(Layer.empty)

declare const keyed: RateLimiter.Keyed
expectTypeOf(keyed.forKey("a").execute(Effect.succeed(1))).toEqualTypeOf<Effect.Effect<number, RateLimited>>()

// @ts-expect-error A key is a string.
keyed.acquire(1)

// @ts-expect-error A limit needs a capacity.
RateLimiter.makeKeyed({ name: "clients", window: "1 second" })
