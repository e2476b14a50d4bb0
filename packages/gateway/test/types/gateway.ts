import { Gateway, type ReloadFailed } from "@seawall/gateway"
import type { Effect, Layer, Scope } from "effect"
import type { HttpServerRequest, HttpServerResponse } from "effect/http"
import { expectTypeOf } from "vitest"

type Handler<R> = Effect.Effect<HttpServerResponse.HttpServerResponse, Error, R>
type Needing<R> = Layer.Layer<Gateway.Gateway, Gateway.StartError, R>

declare const users: Handler<"Users" | HttpServerRequest.HttpServerRequest>
declare const orders: Handler<"Orders" | Scope.Scope>
declare const loaded: Gateway.Config
const pools = { main: { targets: ["http://127.0.0.1:9001"] } }

// The layer needs what its handlers need, and nothing else.
const routes = [
  { path: "/", pool: "main" },
  { path: "/users", handler: users },
  { path: "/orders", handler: orders }
] as const
expectTypeOf(Gateway.layer({ listen: "0", pools, routes })).toEqualTypeOf<Needing<"Users" | "Orders">>()
expectTypeOf(Gateway.layer({ listen: "0", pools, routes: [{ path: "/", pool: "main" }] })).toEqualTypeOf<
  Needing<never>
>()
expectTypeOf(Gateway.layer(loaded)).toEqualTypeOf<Needing<never>>()

// A size may be given with a unit, and is read back as a number.
const sized: Gateway.ConfigInput = {
  listen: "0",
  limits: { maxHeaderBytes: "64 KiB", maxBodyBytes: "10MB" },
  pools: {
    main: { targets: [], maxReplayBytes: "1MiB", cache: { maxBytes: "1GB" }, coalesce: { maxBodyBytes: "1kB" } }
  },
  routes: [{ path: "/", pool: "main", maxBodyBytes: "1.5 GiB", durable: { maxResponseBytes: "2MB" } }]
}
expectTypeOf(Gateway.layer(sized)).toEqualTypeOf<Needing<never>>()
expectTypeOf(
  Gateway.layer({ listen: "0", routes: [{ path: "/", handler: users, maxBodyBytes: "1MB" }] })
).toEqualTypeOf<Needing<"Users">>()
expectTypeOf(loaded.limits?.maxBodyBytes).toEqualTypeOf<number | undefined>()
expectTypeOf(loaded.pools?.["main"]?.circuitBreaker?.failureRate).toEqualTypeOf<number | undefined>()
// @ts-expect-error a size with half a unit
Gateway.layer({ listen: "0", limits: { maxBodyBytes: "80m" }, routes: [] })

// @ts-expect-error a misspelt key of a pool
Gateway.layer({ listen: "0", pools: { main: { targets: [], timout: "1s" } }, routes: [] })
// @ts-expect-error a misspelt key of a route
Gateway.layer({ listen: "0", pools, routes: [{ path: "/", pool: "main", stripPrefx: true }] })

// A reload's handlers can use the services that the gateway was started with, and no others.
declare const started: Effect.Success<ReturnType<typeof startWithUsers>>
const startWithUsers = () => Gateway.make({ listen: "0", routes: [{ path: "/", handler: users }] })
expectTypeOf(started.reload({ listen: "0", routes: [{ path: "/v2", handler: users }] })).toEqualTypeOf<
  Effect.Effect<Gateway.ReloadReport, ReloadFailed>
>()
// @ts-expect-error it was not started with Orders
started.reload({ listen: "0", routes: [{ path: "/", handler: orders }] })

expectTypeOf<Effect.Services<ReturnType<typeof fromFile>>>().toEqualTypeOf<Scope.Scope>()
expectTypeOf<Effect.Services<ReturnType<typeof adjusted>>>().toEqualTypeOf<"Users" | Scope.Scope>()
const fromFile = () => Gateway.makeFromFile("seawall.yaml")
const adjusted = () =>
  Gateway.makeFromFile("seawall.yaml", (config) => ({
    ...config,
    routes: [...config.routes, { path: "/users", handler: users }]
  }))

// Each section of a configuration has a name, which is the type of its key without any `true` or `false`.
type Section<Parent, Key extends keyof Parent> = Exclude<Parent[Key], boolean | undefined>
expectTypeOf<Section<Gateway.Config, "tls">>().toEqualTypeOf<Gateway.TlsConfig>()
expectTypeOf<Section<Gateway.Config, "limits">>().toEqualTypeOf<Gateway.LimitsConfig>()
expectTypeOf<Section<Gateway.Config, "cluster">>().toEqualTypeOf<Gateway.ClusterConfig>()
expectTypeOf<Section<Gateway.Config, "redis">>().toEqualTypeOf<Gateway.RedisConfig>()
expectTypeOf<Section<Gateway.Config, "admin">>().toEqualTypeOf<Gateway.AdminConfig>()
expectTypeOf<Section<Gateway.Config, "tracing">>().toEqualTypeOf<Gateway.TracingConfig>()
expectTypeOf<Section<Gateway.Config, "pools">[string]>().toEqualTypeOf<Gateway.PoolConfig>()
expectTypeOf<Gateway.Config<"Users">["routes"][number]>().toEqualTypeOf<Gateway.RouteConfig<"Users">>()
expectTypeOf<Section<Gateway.RouteConfig<"Users">, "handler">>().toEqualTypeOf<Gateway.RouteHandler<"Users">>()
expectTypeOf<Section<Gateway.RouteConfig, "rateLimiter">>().toEqualTypeOf<Gateway.RouteRateLimiterConfig>()
expectTypeOf<Section<Gateway.RouteConfig, "durable">>().toEqualTypeOf<Gateway.DurableConfig>()
expectTypeOf<Gateway.PoolConfig["targets"][number]>().toEqualTypeOf<Gateway.TargetConfig>()
expectTypeOf<Section<Gateway.PoolConfig, "tls">>().toEqualTypeOf<Gateway.UpstreamTlsConfig>()
expectTypeOf<Section<Gateway.PoolConfig, "healthCheck">>().toEqualTypeOf<Gateway.HealthCheckConfig>()
expectTypeOf<Section<Gateway.PoolConfig, "cache">>().toEqualTypeOf<Gateway.CacheConfig>()
expectTypeOf<Section<Gateway.PoolConfig, "coalesce">>().toEqualTypeOf<Gateway.CoalesceConfig>()
expectTypeOf<Section<Gateway.PoolConfig, "fallback">>().toEqualTypeOf<Gateway.FallbackConfig>()
expectTypeOf<Section<Gateway.FallbackConfig, "codes">[number]>().toEqualTypeOf<Gateway.FailureCode>()
expectTypeOf<Gateway.PoolStatus["targets"][number]>().toEqualTypeOf<Gateway.TargetStatus>()
expectTypeOf<NonNullable<Gateway.TargetStatus["lastFailure"]>["cause"]>().toEqualTypeOf<string>()

// A configuration can be put together from typed sections, and still needs only what its handlers need.
const cache: Gateway.CacheConfig = { ttl: "1m", maxBytes: 1_000_000 }
const fallback: Gateway.FallbackConfig = { status: 503, codes: ["CircuitOpen"] }
const pool: Gateway.PoolInput = { targets: [{ url: "http://a", weight: 2 }], cache, fallback, maxReplayBytes: "2MiB" }
const route: Gateway.RouteInput<"Users" | HttpServerRequest.HttpServerRequest> = {
  path: "/",
  handler: users,
  maxBodyBytes: "1MB"
}
const redis: Gateway.RedisConfig = { url: "redis://127.0.0.1", rateLimiters: false }
expectTypeOf(Gateway.layer({ listen: "0", redis, pools: { pool }, routes: [route] })).toEqualTypeOf<Needing<"Users">>()
// @ts-expect-error only the Input types take a unit
export const withUnit: Gateway.CacheConfig = { maxBytes: "1GB" }
// @ts-expect-error a route's limiter cannot be paused
export const paused: Gateway.RouteRateLimiterConfig = { capacity: 1, refillRate: 1, maxPause: "1s" }
// @ts-expect-error a code that no pool fails with
export const unknownCode: Gateway.FallbackConfig = { codes: ["Teapot"] }
