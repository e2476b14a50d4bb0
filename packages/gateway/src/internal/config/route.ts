/** The `routes` and `trustedProxies` keys. */
import { Priority } from "@seawall/core"
import { SettingsSchema as Field } from "@seawall/core/config"
import * as Effect from "effect/Effect"
import * as Schema from "effect/Schema"
import * as Struct from "effect/Struct"
import { METHODS } from "node:http"
import type { Config, RouteConfig, RouteRateLimiterConfig } from "../../GatewayConfig.ts"
import { readNetwork } from "../http/clientAddress.ts"
import { hasDotSegment } from "../http/requestTarget.ts"
import { hostsOf, type RoutePattern, segmentsOf } from "../http/routeTable.ts"
import { durable } from "./durable.ts"
import { headerName, listOf, optional, text, textWhere } from "./fields.ts"

export type RoutingConfig = Pick<Config, "trustedProxies" | "routes">

export const DEFAULT_IPV6_PREFIX = 64

/** A route's unique name in metrics, logs and the dashboard, such as `POST api.example.com/payments`. */
export const labelOf = (route: RoutePattern): string =>
  `${route.methods === undefined ? "" : `${route.methods.toSorted().join(",")} `}${hostsOf(route).toSorted().join(",")}${route.path}`

const nonEmptyListOf = <A>(item: Schema.Codec<A>, expected: string): Schema.Codec<ReadonlyArray<A>> =>
  listOf(item, expected).check(
    Schema.makeFilter((list) => list.length > 0 || "must not be empty; leave it out to cover all")
  )

const HOST = /^(?:(?:\*\.)?[\w-]+(?:\.[\w-]+)*\.?|\[[\da-f:.]+\])$/i
const A_HOST = "a host such as api.example.com or *.example.com, in ASCII, with no scheme or port"

const host = text("a host").check(Schema.makeFilter((name) => HOST.test(name) || `must be ${A_HOST}`))

const method = textWhere("an HTTP method in capitals, such as POST", (name) => METHODS.includes(name)).check(
  Schema.makeFilter((name) => name !== "CONNECT" || "cannot be CONNECT, which the gateway refuses")
)

const needsKey =
  (option: "maxKeys" | "ipv6Prefix"): Field.Rule<RouteRateLimiterConfig> =>
  (limiter) =>
    limiter[option] !== undefined && limiter.key === undefined && [option, "has no effect without key"]

const rateLimiter = Field.struct<RouteRateLimiterConfig>(
  {
    ...Struct.omit(Field.keyedRateFields, ["maxPause"]),
    key: optional<NonNullable<RouteRateLimiterConfig["key"]>>(
      Schema.Union([
        Schema.Literal("address").annotate({ expected: "address" }),
        Field.struct<{ readonly header: string }>({
          header: headerName
        }).annotate({ expected: "{ header: NAME }" })
      ])
    ),
    ipv6Prefix: optional(Field.count(1, 128), DEFAULT_IPV6_PREFIX)
  },
  // The cast is safe because the rule never names `maxPause`, the one key that a route's limiter lacks.
  Field.keyedRateRule as Field.Rule<RouteRateLimiterConfig>,
  needsKey("maxKeys"),
  needsKey("ipv6Prefix")
)

const route = Field.struct<RouteConfig>(
  {
    host: optional<string | ReadonlyArray<string>>(Schema.Union([host, nonEmptyListOf(host, "a list of hosts")])),
    methods: optional(nonEmptyListOf(method, "a list of methods")),
    path: textWhere(
      "a path such as /payments, with no query, wildcard or dot segment",
      (path) => /^\/[^?#*]*$/.test(path) && !hasDotSegment(path)
    ),
    pool: optional(text("the name of a pool")),
    handler: optional(Field.codeOnly("an Effect", Effect.isEffect)),
    stripPrefix: optional(Field.flag, false),
    priority: optional(Field.oneOf(...Priority.levels), "normal"),
    rateLimiter: optional(rateLimiter),
    maxBodyBytes: optional(Field.size(0)),
    durable: optional(durable, false)
  },
  ({ pool, handler }) => pool === undefined && handler === undefined && ["pool", "is required"],
  ({ pool, handler }) => pool !== undefined && handler !== undefined && ["handler", "cannot be given with pool"]
)

const network = textWhere(
  "an IP address, or a range such as 10.0.0.0/8 or fd00::/8 whose address is its first",
  (range) => readNetwork(range) !== undefined
)

export const trustedProxies: Schema.Codec<ReadonlyArray<string>> = listOf(network, "a list of addresses and ranges")

export const routes: Schema.Codec<ReadonlyArray<RouteConfig>> = listOf(route, "a list of routes")

/** Checks that the key at `path`, if it is set, names a pool. */
export const checkPoolName = (
  pools: Readonly<Record<string, unknown>>,
  name: string | undefined,
  path: ReadonlyArray<PropertyKey>
): ReadonlyArray<Schema.FilterIssue> => {
  if (name === undefined || Object.hasOwn(pools, name)) return []
  const names = Object.keys(pools)
  return [{ path, issue: `is not a pool; ${names.length > 0 ? Field.suggest(name, names) : "add it under pools"}` }]
}

/** Each combination of host, method and path that a route matches. Two routes with one in common would tie. */
const matchKeysOf = (config: RouteConfig): ReadonlyArray<string> => {
  const hosts = hostsOf(config)
  return (hosts.length > 0 ? hosts : [""]).flatMap((name) =>
    (config.methods ?? [""]).map((verb) => JSON.stringify([name, verb, segmentsOf(config.path)]))
  )
}

/** Checks the routes against each other, and against the pools. */
export function* crossCheckRoutes({ pools = {}, routes }: Config): Generator<Schema.FilterIssue> {
  if (routes.length === 0) yield { path: ["routes"], issue: "must list at least one route" }
  const routeByKey = new Map<string, number>()
  for (const [index, config] of routes.entries()) {
    yield* checkPoolName(pools, config.pool, ["routes", index, "pool"])
    const keys = matchKeysOf(config)
    const earlier = keys.map((key) => routeByKey.get(key)).find((other) => other !== undefined)
    if (earlier === undefined) for (const key of keys) routeByKey.set(key, index)
    else {
      const same = config.host === undefined && config.methods === undefined ? "" : ", for the same host and method"
      yield { path: ["routes", index, "path"], issue: `is already the path of routes[${earlier}]${same}` }
    }
  }
}
