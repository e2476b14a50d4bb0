import type { DurationInput } from "@seawall/core"
import { SettingsSchema as Field } from "@seawall/core/config"
import * as Effect from "effect/Effect"
import type * as HttpServerResponse from "effect/http/HttpServerResponse"
import * as Schema from "effect/Schema"
import { hasDotSegment } from "../routing/requestTarget.ts"
import { segmentsOf } from "../routing/routeTable.ts"
import { address } from "./address.ts"
import { pool, type PoolConfig } from "./pool.ts"

/** Answers a request inside the application, as the handler of an `HttpRouter` route would. */
export type Handler<R> = Effect.Effect<HttpServerResponse.HttpServerResponse, unknown, R>

/** Sends the requests under a path to a `pool`, or to a `handler`. */
export interface RouteConfig<R = never> {
  /** A prefix of whole segments. The longest that matches wins. */
  readonly path: string
  readonly pool?: string | undefined
  readonly handler?: Handler<R> | undefined
  /** Takes `path` off the front of the request's path. The default is false. */
  readonly stripPrefix?: boolean | undefined
}

export interface GatewayConfig<R = never> {
  /** Where to serve, as `host:port`. Port 0 picks a free one. */
  readonly listen: string
  /** Where to serve the health probes and the admin API. By default they are off. */
  readonly admin?: string | undefined
  /** How long readiness is off at shutdown before the listener closes. The default is 0. */
  readonly drainDelay?: DurationInput | undefined
  /** How long requests in progress get to finish at shutdown. The default is 10 seconds. */
  readonly drainTimeout?: DurationInput | undefined
  readonly pools?: Readonly<Record<string, PoolConfig>> | undefined
  readonly routes: ReadonlyArray<RouteConfig<R>>
}

const A_PREFIX = "a path such as /payments, with no query, wildcard or dot segment"

const route = Field.struct<RouteConfig>(
  {
    path: Schema.String.annotate({ expected: A_PREFIX }).check(
      Schema.makeFilter((path) => /^\/[^?#*]*$/.test(path) && !hasDotSegment(path), { expected: A_PREFIX })
    ),
    pool: Schema.optional(Schema.String.annotate({ expected: "the name of a pool" })),
    handler: Schema.optional(Field.codeOnly("an Effect", Effect.isEffect)),
    stripPrefix: Schema.optional(Field.flag)
  },
  ({ pool, handler }) => pool === undefined && handler === undefined && ["pool", "is required"],
  ({ pool, handler }) => pool !== undefined && handler !== undefined && ["handler", "cannot be given with pool"]
)

/** What is wrong between one part of the configuration and another. */
function* crossCheck({ pools = {}, routes }: GatewayConfig): Generator<Schema.FilterIssue> {
  const names = Object.keys(pools)
  const unknownPool = (name: string | undefined, path: ReadonlyArray<PropertyKey>): Array<Schema.FilterIssue> =>
    name === undefined || Object.hasOwn(pools, name)
      ? []
      : [{ path, issue: `is not a pool; ${names.length > 0 ? Field.suggest(name, names) : "add it under pools"}` }]

  for (const [name, { fallback }] of Object.entries(pools)) {
    const path = ["pools", name, "fallback", "pool"]
    if (name === "") yield { path: ["pools"], issue: "has a pool with no name" }
    if (fallback?.pool === name) yield { path, issue: "must be another pool" }
    yield* unknownPool(fallback?.pool, path)
  }
  if (routes.length === 0) yield { path: ["routes"], issue: "must list at least one route" }
  const seen = new Map<string, number>()
  for (const [index, { path, pool }] of routes.entries()) {
    yield* unknownPool(pool, ["routes", index, "pool"])
    const key = JSON.stringify(segmentsOf(path))
    const earlier = seen.get(key)
    if (earlier === undefined) seen.set(key, index)
    else yield { path: ["routes", index, "path"], issue: `is already the path of routes[${earlier}]` }
  }
}

export const gatewayConfig: Schema.Codec<GatewayConfig> = Field.struct<GatewayConfig>({
  listen: address,
  admin: Schema.optional(address),
  drainDelay: Schema.optional(Field.duration),
  drainTimeout: Schema.optional(Field.duration),
  pools: Schema.optional(Schema.Record(Schema.String, pool).annotate({ expected: "a map of names to pools" })),
  routes: Schema.Array(route).annotate({ expected: "a list of routes" })
}).check(Schema.makeFilter((config) => [...crossCheck(config)]))
