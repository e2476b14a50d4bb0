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
