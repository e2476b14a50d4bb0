import { Priority } from "@seawall/core"
import { SettingsSchema as Field } from "@seawall/core/config"
import * as Effect from "effect/Effect"
import type * as HttpServerResponse from "effect/http/HttpServerResponse"
import * as Schema from "effect/Schema"
import { METHODS } from "node:http"
import { readNetwork } from "../http/cidr.ts"
import { hasDotSegment } from "../http/requestTarget.ts"
import { hostsOf, segmentsOf } from "../http/routeTable.ts"
import { durable, type DurableConfig } from "./durable.ts"
import { optionalField } from "./optionalField.ts"
import { routeLimit, type RouteLimitConfig } from "./routeLimit.ts"

/** Answers a request inside the application, as the handler of an `HttpRouter` route would. */
export type Handler<R> = Effect.Effect<HttpServerResponse.HttpServerResponse, unknown, R>

/** Sends the requests that it covers to a `pool`, or to a `handler`. */
export interface RouteConfig<R = never> {
  /** One or more names, such as `api.example.com` or `*.example.com`. The default is every host. */
  readonly host?: string | ReadonlyArray<string> | undefined
  /** GET covers HEAD too. The default is every method. */
  readonly methods?: ReadonlyArray<string> | undefined
  /** A prefix of whole segments. The longest that matches wins. */
  readonly path: string
  readonly pool?: string | undefined
  readonly handler?: Handler<R> | undefined
  /** Takes `path` off the front of the request's path. The default is false. */
  readonly stripPrefix?: boolean | undefined
  /** The priority of its requests, unless a trusted proxy names one. The default is `normal`. */
  readonly priority?: Priority.Priority | undefined
  /** A limit for each client address, for each value of a header, or for the whole route. */
  readonly rateLimiter?: RouteLimitConfig | undefined
  /** The largest request body, in place of the one under `limits`. */
  readonly maxBodyBytes?: number | undefined
  /** Stores each request, answers 202, and delivers it through outages and restarts. The default is false. */
  readonly durable?: boolean | DurableConfig | undefined
}

/** The top-level keys that the router needs. */
export interface RoutingConfig<R = never> {
  /** The addresses and CIDR ranges of the proxies in front, whose forwarded headers are believed. The default is none. */
  readonly trustedProxies?: ReadonlyArray<string> | undefined
  readonly routes: ReadonlyArray<RouteConfig<R>>
}

/** How a route is named in metrics, logs and the dashboard, such as `POST api.example.com/payments`. No two share one. */
export const labelOf = (route: Pick<RouteConfig, "host" | "methods" | "path">): string =>
  `${route.methods === undefined ? "" : `${route.methods.toSorted().join(",")} `}${hostsOf(route).toSorted().join(",")}${route.path}`

const textWhere = (expected: string, accept: (text: string) => boolean): Schema.Codec<string> =>
  Schema.String.annotate({ expected }).check(Schema.makeFilter(accept, { expected }))

const someOf = <A>(item: Schema.Codec<A>, expected: string): Schema.Codec<ReadonlyArray<A>> =>
  Schema.Array(item)
    .annotate({ expected })
    .check(Schema.makeFilter((list) => list.length > 0 || "must not be empty; leave it out to cover all"))

const HOST = /^(?:(?:\*\.)?[\w-]+(?:\.[\w-]+)*\.?|\[[\da-f:.]+\])$/i

const host = Schema.String.annotate({ expected: "a host" }).check(
  Schema.makeFilter(
    (text) =>
      HOST.test(text) || "must be a host such as api.example.com or *.example.com, in ASCII, with no scheme or port"
  )
)

const method = textWhere("an HTTP method in capitals, such as POST", (text) => METHODS.includes(text)).check(
  Schema.makeFilter((text) => text !== "CONNECT" || "cannot be CONNECT, which the gateway refuses")
)

const route = Field.struct<RouteConfig>(
  {
    host: optionalField<string | ReadonlyArray<string>>(
      Schema.Union([host, someOf(host, "a list of hosts")]),
      "The hosts that the route covers, such as api.example.com or *.example.com. By default, all."
    ),
    methods: optionalField(
      someOf(method, "a list of methods"),
      "The methods that it covers. GET covers HEAD. By default, all."
    ),
    path: textWhere(
      "a path such as /payments, with no query, wildcard or dot segment",
      (path) => /^\/[^?#*]*$/.test(path) && !hasDotSegment(path)
    ).annotate({ description: "A prefix of whole segments. The longest that matches wins." }),
    pool: optionalField(Schema.String.annotate({ expected: "the name of a pool" }), "The pool that gets its requests."),
    handler: Schema.optional(Field.codeOnly("an Effect", Effect.isEffect)),
    stripPrefix: optionalField(Field.flag, "Takes path off the front of the path that is sent.", false),
    priority: optionalField(
      Field.oneOf(...Priority.levels),
      "The priority of its requests in bulkheads and adaptive limits, unless a trusted proxy names one.",
      "normal"
    ),
    rateLimiter: optionalField(
      routeLimit,
      "A rate limit for each client address, each value of a header, or the whole route."
    ),
    maxBodyBytes: optionalField(Field.size(0), "The largest request body, in place of limits.maxBodyBytes."),
    durable
  },
  ({ pool, handler }) => pool === undefined && handler === undefined && ["pool", "is required"],
  ({ pool, handler }) => pool !== undefined && handler !== undefined && ["handler", "cannot be given with pool"]
)

const network = textWhere(
  "an IP address, or a range such as 10.0.0.0/8 or fd00::/8 whose address is its first",
  (text) => readNetwork(text) !== undefined
)

export const routingFields: Field.FieldsOf<RoutingConfig> = {
  trustedProxies: optionalField(
    Schema.Array(network).annotate({ expected: "a list of addresses and ranges" }),
    "The addresses and CIDR ranges of the proxies in front, whose forwarded headers and priorities are believed.",
    []
  ),
  routes: Schema.Array(route).annotate({
    expected: "a list of routes",
    description: "Where requests go. The most exact host wins, then the longest path, then a named method."
  })
}

/** The issue, if a key that should name a pool does not. */
export const unknownPool = (
  pools: Readonly<Record<string, unknown>>,
  name: string | undefined,
  path: ReadonlyArray<PropertyKey>
): ReadonlyArray<Schema.FilterIssue> => {
  if (name === undefined || Object.hasOwn(pools, name)) return []
  const names = Object.keys(pools)
  return [{ path, issue: `is not a pool; ${names.length > 0 ? Field.suggest(name, names) : "add it under pools"}` }]
}

/** Each host, method and path that a route covers. Two routes with one of these in common would tie. */
const claimsOf = (config: RouteConfig): ReadonlyArray<string> => {
  const hosts = hostsOf(config)
  return (hosts.length > 0 ? hosts : [""]).flatMap((name) =>
    (config.methods ?? [""]).map((verb) => JSON.stringify([name, verb, segmentsOf(config.path)]))
  )
}

/** What is wrong between one route and another, or between a route and the pools. */
export function* crossCheckRoutes({
  pools = {},
  routes
}: RoutingConfig & { readonly pools?: Readonly<Record<string, unknown>> | undefined }): Generator<Schema.FilterIssue> {
  if (routes.length === 0) yield { path: ["routes"], issue: "must list at least one route" }
  const claimed = new Map<string, number>()
  for (const [index, config] of routes.entries()) {
    yield* unknownPool(pools, config.pool, ["routes", index, "pool"])
    const claims = claimsOf(config)
    const earlier = claims.map((claim) => claimed.get(claim)).find((other) => other !== undefined)
    if (earlier === undefined) for (const claim of claims) claimed.set(claim, index)
    else {
      const same = config.host === undefined && config.methods === undefined ? "" : ", for the same host and method"
      yield { path: ["routes", index, "path"], issue: `is already the path of routes[${earlier}]${same}` }
    }
  }
}
