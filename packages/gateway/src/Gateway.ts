/**
 * A streaming reverse proxy with a policy stack for each pool of upstreams.
 *
 * **Example**
 *
 * ```ts
 * import { Gateway } from "@seawall/gateway"
 * import { Effect, Layer } from "effect"
 *
 * const gateway = Gateway.layer({
 *   listen: "127.0.0.1:8080",
 *   pools: { payments: { targets: ["http://127.0.0.1:9001"], timeout: "2s", retry: { maxAttempts: 3 } } },
 *   routes: [{ path: "/payments", pool: "payments" }]
 * })
 *
 * Effect.runFork(Layer.launch(gateway))
 * ```
 */
import type { Balancer, CircuitBreaker, InvalidConfig, InvalidOptions, Policy, ResultCache } from "@seawall/core"
import type { RunStoreError } from "@seawall/kernel"
import type { ClusterStartFailed } from "@seawall/kernel/cluster"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as HttpServerRequest from "effect/http/HttpServerRequest"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import type { ListenFailed, ReloadFailed } from "./Errors.ts"
import type { Config, ConfigInput, ReloadReport, RouteConfig, RouteInput } from "./GatewayConfig.ts"
import { start } from "./internal/app/start.ts"
import { loadConfig } from "./internal/config/gateway.ts"

export type * from "./GatewayConfig.ts"

/** A gateway that is serving. `R` is the services that its route handlers can use. */
export interface Running<R = never> {
  /** Where it serves, such as `http://127.0.0.1:8080`. If `listen` has port 0, this has the port that was picked. */
  readonly url: string
  readonly adminUrl: string | undefined
  readonly pools: Effect.Effect<ReadonlyArray<PoolStatus>>
  /** The configuration in use, with sizes in bytes. Its tokens and passwords are not redacted, so do not log it. */
  readonly config: Effect.Effect<Config>
  /**
   * Changes to another configuration, and keeps connections and the state of the policies that stay. With no argument
   * it reads the gateway's file again, if there is one. It always reads certificates again. A failure changes nothing.
   */
  readonly reload: (
    config?: ConfigInput<R | HttpServerRequest.HttpServerRequest | Scope.Scope>
  ) => Effect.Effect<ReloadReport, ReloadFailed>
}

/** A pool at one instant, as `/api/pools` returns it. A field is null if the pool lacks its policy. */
export interface PoolStatus {
  readonly name: string
  /** Attempts in flight, including those whose body is still streaming. */
  readonly active: number
  /** The free permits of the bulkhead or the adaptive limit. */
  readonly available: number | null
  /** The size of the bulkhead or the adaptive limit. */
  readonly capacity: number | null
  /** Requests waiting for a permit of the bulkhead, the adaptive limit or the rate limiter. */
  readonly queued: number
  readonly breaker: CircuitBreaker.State | null
  /** Whether the pool has a `healthCheck`. Without one, every target that is not ejected is `healthy`. */
  readonly hasHealthCheck: boolean
  readonly targets: ReadonlyArray<TargetStatus>
  /** The full stats of each of the pool's policies, under its key. */
  readonly policies: Policy.StackStats<Policy.Settings>
  readonly cache: ResultCache.Stats | null
}

/** A target at one instant. */
export interface TargetStatus extends Balancer.TargetStats {
  /** The latest attempt that counted against the target, or null if none has. */
  readonly lastFailure: {
    /** One of a fixed set of names, most of them from RFC 9209, such as `connection_refused`. */
    readonly cause: string
    /** The system's error code, such as `ECONNREFUSED`, the parser's error, or the status of a 5xx response. */
    readonly causeDetail: string | null
    /** In milliseconds since the Unix epoch. */
    readonly time: number
  } | null
  /** How many of the target's attempts have failed for each cause. */
  readonly failureCauses: Readonly<Record<string, number>>
}

// A user's declaration file cannot import `StartError`. With this unexported alias, TypeScript writes the union out.
type StartErrors = InvalidOptions | ListenFailed | RunStoreError | ClusterStartFailed

/** Why a gateway could not start. Each error has a message of one line. */
export type StartError = StartErrors

/** The running gateway, as a service. */
export const Gateway: Context.Service<Gateway, Running> = Context.Service("seawall/Gateway")

/** The identifier of the `Gateway` service, as it appears in the requirements of an effect or a layer. */
export type Gateway = "seawall/Gateway"

/** The services that a route's handler needs, besides those that the gateway provides to each request. */
type Needs<Route> = Route extends { readonly handler?: Effect.Effect<unknown, unknown, infer R> | undefined }
  ? "handler" extends keyof Route
    ? Exclude<R, HttpServerRequest.HttpServerRequest | Scope.Scope>
    : never
  : never

/** A configuration whose routes keep their own types, so that each handler's needs are known. Unknown keys are errors. */
type With<Routes> = Omit<ConfigInput, "routes"> & {
  readonly routes: Routes & {
    readonly [I in keyof Routes]: { readonly [K in Exclude<keyof Routes[I], keyof RouteConfig>]: never }
  }
}

/**
 * Starts a gateway. Closing the scope turns its readiness off, lets requests in flight finish for up to
 * `drainTimeout`, and then stops it. If the context has a `Health` service, the gateway reports to that service.
 */
export const make = <const Routes extends ReadonlyArray<RouteInput<unknown>>>(
  config: With<Routes>
): Effect.Effect<Running<Needs<Routes[number]>>, StartError, Needs<Routes[number]> | Scope.Scope> => start(config)

/** The gateway as a layer, for use inside an Effect application. */
export const layer = <const Routes extends ReadonlyArray<RouteInput<unknown>>>(
  config: With<Routes>
): Layer.Layer<Gateway, StartError, Exclude<Needs<Routes[number]>, Scope.Scope>> => Layer.effect(Gateway, make(config))

/** Reads and validates a gateway's YAML or JSON file. Relative paths in it are resolved from the file's folder. */
export const load: (path: string | URL) => Effect.Effect<Config, InvalidConfig> = loadConfig

/**
 * Starts a gateway from its file, which `reload` and the admin API read again. `adjust` is applied after each read, to
 * add handlers or override settings.
 */
export const makeFromFile = <R = never>(
  path: string | URL,
  adjust: (config: Config) => ConfigInput<R> = (config) => config
): Effect.Effect<Running<R>, InvalidConfig | StartError, Needs<RouteConfig<R>> | Scope.Scope> => {
  const read = Effect.map(load(path), adjust)
  return Effect.flatMap(read, (config) => start(config, read))
}
