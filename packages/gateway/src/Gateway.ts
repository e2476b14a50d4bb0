/** A streaming reverse proxy with a policy stack for each pool of upstreams. */
import type { InvalidConfig } from "@seawall/core"
import { SettingsSchema } from "@seawall/core/config"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as HttpServerRequest from "effect/http/HttpServerRequest"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import type { AdminConfig } from "./internal/config/admin.ts"
import { gatewayConfig, type GatewayConfig } from "./internal/config/gateway.ts"
import type { ConfigInput, RouteInput } from "./internal/config/input.ts"
import { loadConfig } from "./internal/config/load.ts"
import type { PoolConfig } from "./internal/config/pool.ts"
import type { RouteConfig } from "./internal/config/route.ts"
import type { PoolStatus } from "./internal/pool/status.ts"
import type { ReloadReport, Warning } from "./internal/reload/report.ts"
import type { Running } from "./internal/app/running.ts"
import { start, type StartError } from "./internal/app/start.ts"

export type {
  AdminConfig,
  ConfigInput,
  GatewayConfig as Config,
  PoolConfig,
  PoolStatus,
  ReloadReport,
  RouteConfig,
  Running,
  StartError,
  Warning
}

/** The running gateway, as a service. */
export const Gateway: Context.Service<Gateway, Running> = Context.Service("seawall/Gateway")

/** That service, among what an effect or a layer needs. */
export type Gateway = "seawall/Gateway"

/** The services that some routes' handlers need, beyond those that each request brings. */
type Needs<Route> = Route extends { readonly handler?: Effect.Effect<unknown, unknown, infer R> | undefined }
  ? "handler" extends keyof Route
    ? Exclude<R, HttpServerRequest.HttpServerRequest | Scope.Scope>
    : never
  : never

/** A configuration whose routes keep their own types, so that what each handler needs is known. They may have no other keys. */
type With<Routes> = Omit<ConfigInput, "routes"> & {
  readonly routes: Routes & {
    readonly [I in keyof Routes]: { readonly [K in Exclude<keyof Routes[I], keyof RouteConfig>]: never }
  }
}

/**
 * Starts a gateway. Closing the scope turns its readiness off, lets requests in progress finish for up to
 * `drainTimeout`, and then stops it. If the context has a `Health` service, the gateway reports to that one.
 */
export const make = <const Routes extends ReadonlyArray<RouteInput<unknown>>>(
  config: With<Routes>
): Effect.Effect<Running<Needs<Routes[number]>>, StartError, Needs<Routes[number]> | Scope.Scope> =>
  Effect.flatMap(SettingsSchema.validate(gatewayConfig, config, "gateway"), (valid) => start(valid))

/** The gateway as a layer, for use inside an Effect application. */
export const layer = <const Routes extends ReadonlyArray<RouteInput<unknown>>>(
  config: With<Routes>
): Layer.Layer<Gateway, StartError, Exclude<Needs<Routes[number]>, Scope.Scope>> => Layer.effect(Gateway, make(config))

/** Reads and checks a gateway's YAML or JSON file. The paths in it are taken from the file's own folder. */
export const load: (path: string | URL) => Effect.Effect<GatewayConfig, InvalidConfig> = loadConfig

/**
 * Starts a gateway from its file, which `reload` and the admin API read again. `adjust` is applied each time, to add
 * handlers or override settings.
 */
export const makeFromFile = <R = never>(
  path: string | URL,
  adjust: (config: GatewayConfig) => ConfigInput<R> = (config) => config
): Effect.Effect<Running<R>, InvalidConfig | StartError, Needs<RouteConfig<R>> | Scope.Scope> => {
  const read = Effect.map(load(path), adjust)
  return read.pipe(
    Effect.flatMap((config) => SettingsSchema.validate(gatewayConfig, config, "gateway")),
    Effect.flatMap((valid) => start(valid, read))
  )
}
