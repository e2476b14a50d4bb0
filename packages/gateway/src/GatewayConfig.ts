/**
 * The types of a gateway's configuration, whose keys are those of its YAML or JSON file, and of the report on a change
 * to it. `Gateway` exports them all.
 *
 * **Example**
 *
 * ```ts
 * import type { Gateway } from "@seawall/gateway"
 *
 * const payments: Gateway.PoolConfig = {
 *   targets: ["http://10.0.0.1:8080", { url: "http://10.0.0.2:8080", weight: 2 }],
 *   timeout: "2s",
 *   healthCheck: { path: "/health" }
 * }
 * const durable: Gateway.DurableConfig = { maxAge: "1h" }
 * const routes: Array<Gateway.RouteConfig> = [{ path: "/payments", methods: ["POST"], pool: "payments", durable }]
 *
 * export const config: Gateway.Config = { listen: ":8080", store: "seawall.db", pools: { payments }, routes }
 * ```
 */
import type {
  Balancer,
  DurationInput,
  Policy,
  Priority,
  RateLimiter,
  ResilienceError,
  ResultCache,
  Retry,
  SizeInput
} from "@seawall/core"
import type { RedisSharing } from "@seawall/core/redis"
import type * as Effect from "effect/Effect"
import type * as HttpServerResponse from "effect/http/HttpServerResponse"
import type * as Redacted from "effect/Redacted"

/** A gateway's whole configuration, with sizes in bytes. `R` is the services that its route handlers need. */
export interface Config<R = never> {
  /** Where to serve, as `host:port`. A port alone is on loopback, `:port` is on every interface, and port 0 picks one. */
  readonly listen: string
  /** Serves HTTPS in place of HTTP. Each reload reads the files again. */
  readonly tls?: TlsConfig | undefined
  readonly limits?: LimitsConfig | undefined
  /** The addresses and CIDR ranges of the proxies whose forwarded headers are trusted. Default: none. */
  readonly trustedProxies?: ReadonlyArray<string> | undefined
  /** Where requests go. The most exact host wins, then the longest path, then a route that names the method. */
  readonly routes: ReadonlyArray<RouteConfig<R>>
  /** Groups of interchangeable upstreams, by name. Each has its own policies. */
  readonly pools?: Readonly<Record<string, PoolConfig>> | undefined
  /** Where durable routes store their requests: the path of a SQLite file, or a `postgres://` URL. */
  readonly store?: string | undefined
  /** Divides durable deliveries among the gateways of one Postgres store, over a port with no authentication. Default: off. */
  readonly cluster?: ClusterConfig | undefined
  /** Shares rate limits and circuit breakers with other gateways, through a `redis://` URL. Default: off. */
  readonly redis?: RedisConfig | undefined
  /** Serves the probes, the metrics, the admin API and the dashboard. Default: off. */
  readonly admin?: AdminConfig | undefined
  /** Writes a line of JSON for each request: `true` or `stdout`, `stderr`, or the path of a file. Default: false. */
  readonly accessLog?: boolean | string | undefined
  /** Exports a span for each request by OTLP. Default: spans go to the application's tracer, if it has one. */
  readonly tracing?: TracingConfig | undefined
  /** At shutdown, how long the gateway reports that it is not ready before its listener closes. Default: 0. */
  readonly drainDelay?: DurationInput | undefined
  /** How long requests in flight then have to finish. Default: 10 seconds. */
  readonly drainTimeout?: DurationInput | undefined
}

/** The listener's certificate. */
export interface TlsConfig {
  /** The path of the PEM certificate, followed by any intermediates. */
  readonly cert: string
  /** The path of the PEM private key, which must have no passphrase. */
  readonly key: string
}

/** The listener's limits on request sizes, connections and slow clients. */
export interface LimitsConfig {
  /** The largest total size of a request's target and headers. Default: 32 KiB. */
  readonly maxHeaderBytes?: number | undefined
  /** The largest request body, on a route that sets no limit of its own. Default: no limit. */
  readonly maxBodyBytes?: number | undefined
  /** How many client connections are served at once. Default: 10,000. */
  readonly maxConnections?: number | undefined
  /** How long a client has to send a request's headers, or to finish a TLS handshake. Default: 60 seconds. */
  readonly headersTimeout?: DurationInput | undefined
  /** How long a client may pause while it sends a request body. Default: 60 seconds. */
  readonly uploadIdleTimeout?: DurationInput | undefined
  /** How long a client may pause while it reads a response. Default: 60 seconds. */
  readonly downloadIdleTimeout?: DurationInput | undefined
  /** How long an idle connection stays open between requests. Default: 65 seconds. */
  readonly keepAliveTimeout?: DurationInput | undefined
  /** How long a client may keep sending a request after its response was sent. Default: 30 seconds. */
  readonly lingerTimeout?: DurationInput | undefined
}

/** Sends the requests that match it to a `pool`, or to a `handler`. */
export interface RouteConfig<R = never> {
  /** The hosts to match, such as `api.example.com` or `*.example.com`. Default: every host. */
  readonly host?: string | ReadonlyArray<string> | undefined
  /** The methods to match. GET matches HEAD too. Default: every method. */
  readonly methods?: ReadonlyArray<string> | undefined
  /** A prefix of whole segments. The longest that matches wins. */
  readonly path: string
  /** The pool that gets the route's requests. */
  readonly pool?: string | undefined
  readonly handler?: RouteHandler<R> | undefined
  /** Removes `path` from the front of the request's path. Default: false. */
  readonly stripPrefix?: boolean | undefined
  /** The requests' priority in bulkheads and adaptive limits, unless a trusted proxy sets one. Default: `normal`. */
  readonly priority?: Priority.Priority | undefined
  readonly rateLimiter?: RouteRateLimiterConfig | undefined
  /** The largest request body, in place of `limits.maxBodyBytes`. */
  readonly maxBodyBytes?: number | undefined
  /** Stores each request, responds 202, and delivers it through outages and restarts. Needs `store`. Default: false. */
  readonly durable?: boolean | DurableConfig | undefined
}

/** Handles a request inside the application, as the handler of an `HttpRouter` route does. */
export type RouteHandler<R = never> = Effect.Effect<HttpServerResponse.HttpServerResponse, unknown, R>

/** A rate limit for each client address, for each value of a header, or for a whole route. */
export interface RouteRateLimiterConfig extends Omit<RateLimiter.KeyedSettings, "maxPause"> {
  /** What gets its own limit: each client address, or each value of a header, if present. Default: one limit for all. */
  readonly key?: "address" | { readonly header: string } | undefined
  /** How many leading bits of an IPv6 address identify one client. Default: 64. */
  readonly ipv6Prefix?: number | undefined
}

/** How a durable route stores and delivers requests. By default its backoff starts at 1 second and is capped at 30. */
export interface DurableConfig extends Retry.BackoffSettings {
  /** How long after a request is accepted it may still be sent. Default: 24 hours. */
  readonly maxAge?: DurationInput | undefined
  /** How many of the route's requests may be waiting for delivery. Default: 10,000. */
  readonly maxBacklog?: number | undefined
  /** The largest request body that is accepted. Default: 1 MiB. */
  readonly maxBodyBytes?: number | undefined
  /** How much of the upstream's response body is stored. Default: 1 MiB. */
  readonly maxResponseBytes?: number | undefined
  /** How many of the route's requests one gateway sends at once. Default: 16. */
  readonly maxConcurrent?: number | undefined
  /**
   * The statuses that are retried until `maxAge`. Default: 408, 425, 429, and every 5xx but 501 and 505. By default a
   * 409 is retried too, but the tenth in a row without `Retry-After` is final.
   */
  readonly retryStatuses?: ReadonlyArray<number> | undefined
  /** The headers that identify the caller. Each caller has its own idempotency keys. */
  readonly callerHeaders?: ReadonlyArray<string> | undefined
  /** How long a finished run is kept, and so how long its idempotency key is remembered. Default: 7 days. */
  readonly retention?: DurationInput | undefined
}

/** A group of interchangeable upstreams. Its policies have the same keys as a stack in code. */
export interface PoolConfig extends Policy.Settings {
  /** The upstreams' URLs, each alone or with a weight. */
  readonly targets: ReadonlyArray<TargetConfig>
  /** Makes the gateway unready while this pool is unhealthy. Default: false. */
  readonly required?: boolean | undefined
  /** The `Host` header to send: `target` for the target's, `preserve` for the client's, or a name. Default: `target`. */
  readonly host?: "target" | "preserve" | (string & {}) | undefined
  readonly tls?: UpstreamTlsConfig | undefined
  /** How a target is picked, and when one is ejected. Default: round robin, with no ejection. */
  readonly balancer?: Omit<Balancer.Settings, "healthCheck"> | undefined
  readonly healthCheck?: HealthCheckConfig | undefined
  readonly cache?: CacheConfig | undefined
  /** Sends identical, concurrent GET requests upstream once, as `cache` also does. Default: false. */
  readonly coalesce?: boolean | CoalesceConfig | undefined
  readonly fallback?: FallbackConfig | undefined
  /** How long a response body or a WebSocket may be idle, whichever side is the cause. Default: 60 seconds. */
  readonly idleTimeout?: DurationInput | undefined
  /** The largest request body that is buffered for a retry or a hedge. Default: 1 MiB. */
  readonly maxReplayBytes?: number | undefined
}

/** An upstream's URL, alone or with a weight (default: 1). A path in the URL is put before each request's path. */
export type TargetConfig = string | { readonly url: string; readonly weight?: number | undefined }

/** TLS for a pool's `https` targets. The files are PEM, and each reload reads them again. */
export interface UpstreamTlsConfig {
  /** The path of the certificate authorities to trust. Default: Node's own. */
  readonly ca?: string | undefined
  /** The name to send (SNI), and to check the certificate against. Default: the host of each target's URL. */
  readonly serverName?: string | undefined
  /** The path of a client certificate, followed by any intermediates. */
  readonly cert?: string | undefined
  /** The path of the client certificate's private key, which must have no passphrase. */
  readonly key?: string | undefined
}

/** Polls each target of a pool, and sends no requests to one that fails. */
export interface HealthCheckConfig extends NonNullable<Balancer.Settings["healthCheck"]> {
  /** The path to GET from each target. A 2xx or 3xx response passes. */
  readonly path: string
}

/**
 * Which requests get the same response. Clients at different addresses do only if the response is `public` or has a
 * lifetime, or if `ignoreHeaders` has `x-forwarded-for`.
 */
export interface CoalesceConfig {
  /** The largest response body that is coalesced or cached. Default: 1 MiB. */
  readonly maxBodyBytes?: number | undefined
  /** Request headers that a response does not depend on, unless `Vary` names them. `x-forwarded-for` means the address. */
  readonly ignoreHeaders?: ReadonlyArray<string> | undefined
}

/** Caches a pool's responses in memory, for as long as they allow a shared cache to. */
export interface CacheConfig extends CoalesceConfig, Pick<ResultCache.Settings, "eviction"> {
  /** How long to cache a response that states no lifetime, for each client address unless that is ignored. Default: 0. */
  readonly ttl?: DurationInput | undefined
  /** How long a stale response is served during a refresh, unless the response sets or forbids that. Default: 0. */
  readonly staleWhileRevalidate?: DurationInput | undefined
  /** How long a stale response is served if the upstream fails, unless the response sets or forbids that. Default: 0. */
  readonly staleIfError?: DurationInput | undefined
  /** How many responses are cached. Default: 10,000. */
  readonly maxSize?: number | undefined
  /** The largest total size of the cached responses. Default: 64 MiB. */
  readonly maxBytes?: number | undefined
}

/** What to serve when a pool fails: another pool, a fixed response, or both in that order. */
export interface FallbackConfig {
  /** The backup pool, which gets a request only if it is safe to send again. */
  readonly pool?: string | undefined
  /** The status of the fixed response. */
  readonly status?: number | undefined
  /** The headers of the fixed response. */
  readonly headers?: Readonly<Record<string, string>> | undefined
  /** The body of the fixed response. */
  readonly body?: string | undefined
  /** The methods that get the fixed response. Default: GET, HEAD and OPTIONS, so that no write seems to succeed. */
  readonly methods?: ReadonlyArray<string> | undefined
  /** The gateway's errors that trigger the fallback. Default: all but `RateLimited`. */
  readonly codes?: ReadonlyArray<FailureCode> | undefined
  /** The upstream's statuses that trigger the fallback. Default: none. */
  readonly statuses?: ReadonlyArray<number> | undefined
}

/** The `code` of the error response that the gateway sends when a pool fails. */
export type FailureCode = ResilienceError["_tag"] | "UpstreamFailed" | "InjectedFault"

/** The port for the other gateways: its address alone, or its options. It has no authentication, so keep it private. */
export type ClusterConfig =
  | string
  | {
      /** Where to listen for the other gateways, as `host:port` on a private network. */
      readonly listen: string
      /** The address at which the other gateways reach this one. Default: `listen`. */
      readonly advertise?: string | undefined
    }

/** A `redis://` or `rediss://` (TLS) URL with an optional user, password and database: alone, or with settings. */
export type RedisConfig = string | (RedisSharing.Settings & { readonly url: string })

/** The admin port: its address alone, or its options. */
export type AdminConfig =
  | string
  | {
      /** Where to serve, as `host:port`. Default: `127.0.0.1:9901`. */
      readonly listen?: string | undefined
      /** The token that callers must send as `Authorization: Bearer`. Required unless `listen` is on loopback. */
      readonly token?: string | Redacted.Redacted<string> | undefined
      /** The `Host` names to accept, besides IP addresses, `localhost` and the name in `listen`. */
      readonly hosts?: ReadonlyArray<string> | undefined
    }

/** The export of spans by OTLP. */
export interface TracingConfig {
  /** The collector's OTLP/HTTP address. If it has no path, `/v1/traces` is added. */
  readonly url: string
  /** Headers to send with each export, such as an API key. */
  readonly headers?: Readonly<Record<string, string>> | undefined
  /** The `service.name` of the spans. Default: `OTEL_SERVICE_NAME`, or else `seawall`. */
  readonly serviceName?: string | undefined
  /** The fraction of new traces that are sampled. A caller's own decision is followed. Default: 1. */
  readonly sampleRatio?: number | undefined
  /** How spans are encoded. Default: `protobuf`. */
  readonly encoding?: "protobuf" | "json" | undefined
}

type WithSizeInputs<Options> = {
  readonly [K in keyof Options]: K extends `max${string}Bytes`
    ? Options[K] | SizeInput
    : K extends "limits" | "durable" | "cache" | "coalesce"
      ? WithSizeInputs<Options[K]>
      : Options[K]
}

/** A `Config` in which a size may also have a unit, such as `"10MB"` or `"1 MiB"`. `make` and `layer` take this. */
export interface ConfigInput<R = never> extends WithSizeInputs<Omit<Config, "pools" | "routes">> {
  readonly pools?: Readonly<Record<string, PoolInput>> | undefined
  readonly routes: ReadonlyArray<RouteInput<R>>
}

/** A `PoolConfig` in which a size may also have a unit. It is an interface so that a user's declarations can name it. */
export interface PoolInput extends WithSizeInputs<Omit<PoolConfig, "maxReplayBytes">> {
  /** The largest request body that is buffered for a retry or a hedge. Default: 1 MiB. */
  readonly maxReplayBytes?: SizeInput | undefined
}

/** A `RouteConfig` in which a size may also have a unit. */
export interface RouteInput<R = never> extends WithSizeInputs<Omit<RouteConfig, "handler">> {
  readonly handler?: RouteHandler<R> | undefined
}

/** What a reload did. It names keys and never includes their values, which may be secret. */
export interface ReloadReport {
  readonly added: ReadonlyArray<string>
  readonly changed: ReadonlyArray<string>
  readonly removed: ReadonlyArray<string>
  /** Keys that differ from the running gateway's, and keep their old values until it is restarted. */
  readonly needsRestart: ReadonlyArray<string>
  readonly warnings: ReadonlyArray<Warning>
}

/** A setting that is valid, but is unlikely to do what was meant. */
export interface Warning {
  /** The key at fault, such as `pools.payments.timeout`. */
  readonly path: string
  /** Continues the sentence that `path` begins, and ends with the likely fix. */
  readonly message: string
}
