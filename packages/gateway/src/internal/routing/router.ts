import { Priority } from "@seawall/core"
import { HttpRules } from "@seawall/core/http"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { IncomingMessage, RequestListener, ServerResponse } from "node:http"
import { labelOf, type RouteConfig, type RoutingConfig } from "../config/route.ts"
import { type Durable, STATUS_PREFIX } from "../durable/types.ts"
import { type Destination, forward } from "../proxy/forward.ts"
import { requestHeaders } from "../proxy/headers.ts"
import { makeRunRequest } from "../proxy/requestFibers.ts"
import { refusals, refuse } from "../proxy/respond.ts"
import { type Visit, visitOf } from "../proxy/visit.ts"
import { makeServeHandler, watchAnswer } from "./handlers.ts"
import { trustIn } from "./networks.ts"
import { answerOptions, badHost, refuseMethod, stopsHere } from "./ownAnswers.ts"
import { authorityOf, parseTarget } from "./requestTarget.ts"
import { RouteTable } from "./routeTable.ts"
import { currentSpans } from "./tracing.ts"
import { trackVisits } from "./visits.ts"

export interface RouterOptions extends RoutingConfig {
  /** Asked at each request. `retain` keeps a pool open until what it returns is called. */
  readonly pools: {
    readonly get: (name: string) => (Destination & { readonly retain?: () => () => void }) | undefined
  }
  readonly durable?: Pick<Durable, "accept" | "status"> | undefined
  /** Called once for each request, when it is over. */
  readonly onVisit?: ((visit: Visit) => void) | undefined
}

export interface Router {
  /** Sends each request down its route. */
  readonly listener: RequestListener
  /** Only begins a request's visit, for one that is answered without a route. */
  readonly observe: (request: IncomingMessage, response: ServerResponse) => void
  /** Swaps the routes and the trusted proxies in one step. Requests in progress go on as they were routed. */
  readonly update: (next: RoutingConfig) => Effect.Effect<void>
}

interface Route {
  readonly config: RouteConfig
  readonly label: string
}

const tableOf = (routes: ReadonlyArray<RouteConfig>): RouteTable<Route> => {
  const table = new RouteTable<Route>()
  for (const config of routes) table.add(config, { config, label: labelOf(config) })
  return table
}

const make = Effect.fnUntraced(function* (options: RouterOptions): Effect.fn.Return<Router, never, Scope.Scope> {
  const { pools, durable, onVisit } = options
  const run = yield* makeRunRequest
  const spans = yield* currentSpans
  const serveHandler = yield* makeServeHandler(spans !== undefined)
  let table = tableOf(options.routes)
  let trust = trustIn(options.trustedProxies ?? [])

  const begin = trackVisits((visit) => {
    if (visit.span !== undefined) spans?.end(visit, visit.span)
    onVisit?.(visit)
  })

  const runFor = ({ priority, span }: Visit, answer: Effect.Effect<void>, response: ServerResponse): void => {
    const ranked = priority === undefined ? answer : Priority.at(answer, priority)
    run(span === undefined ? ranked : Effect.withParentSpan(ranked, span), response)
  }

  const serve = ({ config }: Route, request: IncomingMessage, path: string, response: ServerResponse, visit: Visit) => {
    if (config.handler !== undefined) return serveHandler(config.handler, request, path, response, visit)
    if (stopsHere(request, response, visit)) return
    if (config.durable && durable !== undefined) {
      watchAnswer(response, visit)
      const arrival = { route: config, incoming: request, path, headers: requestHeaders(request, visit) }
      return runFor(
        visit,
        Effect.suspend(() => durable.accept(arrival, response)),
        response
      )
    }
    const pool = pools.get(config.pool ?? "")
    if (pool === undefined || config.durable) return refuse(response, refusals.internal)
    runFor(
      visit,
      Effect.suspend(() => forward(pool, request, path, response, visit, undefined)),
      response
    )
  }

  const listener: RequestListener = (request, response) => {
    const visit = begin(request, response, trust)
    const target = parseTarget(request.url ?? "")
    const authority = target && authorityOf(request, target)
    const isStatus = durable !== undefined && target?.path.startsWith(STATUS_PREFIX) === true
    const match =
      target === undefined || authority === undefined || isStatus
        ? undefined
        : table.match(authority, visit.method, target.path)
    spans?.start(visit, isStatus ? STATUS_PREFIX : match?.value.config.path)

    if (target === undefined) {
      const isAboutGateway = request.url === "*" && visit.method === "OPTIONS"
      return isAboutGateway ? answerOptions(response, visit) : refuse(response, refusals.badPath)
    }
    if (authority === undefined) return refuse(response, badHost)
    if (target.authority !== undefined) request.headers.host = authority
    visit.host = authority
    visit.path = target.path
    if (isStatus) {
      visit.route = STATUS_PREFIX
      watchAnswer(response, visit)
      const answer = Effect.suspend(() => durable.status(request, target.path + target.query, response))
      return runFor(visit, answer, response)
    }
    if (match === undefined) {
      const allowed = table.methodsFor(authority, target.path)
      return allowed.length === 0 ? refuse(response, refusals.noRoute) : refuseMethod(response, allowed)
    }
    const { config, label } = match.value
    visit.route = label
    visit.pool = config.pool
    visit.priority = (visit.trusted ? HttpRules.readPriority(request.headers) : undefined) ?? config.priority
    const coding = request.headers["transfer-encoding"]
    if (coding !== undefined && coding.toLowerCase() !== "chunked") return refuse(response, refusals.transferCoding)
    serve(
      match.value,
      request,
      (config.stripPrefix === true ? match.rest : target.path) + target.query,
      response,
      visit
    )
  }

  return {
    listener,
    observe(request, response) {
      if (visitOf(request) !== undefined) return
      const visit = begin(request, response, trust)
      spans?.start(visit, undefined)
    },
    update: (next) =>
      Effect.sync(() => {
        table = tableOf(next.routes)
        trust = trustIn(next.trustedProxies ?? [])
      })
  }
})

/** Makes the router. Given only routes and pools, it gives just the listener. */
export function makeRouter(options: RouterOptions): Effect.Effect<Router, never, Scope.Scope>
export function makeRouter(
  routes: ReadonlyArray<RouteConfig>,
  pools: RouterOptions["pools"]
): Effect.Effect<RequestListener, never, Scope.Scope>
export function makeRouter(
  first: RouterOptions | ReadonlyArray<RouteConfig>,
  pools?: RouterOptions["pools"]
): Effect.Effect<Router | RequestListener, never, Scope.Scope> {
  return "routes" in first
    ? make(first)
    : Effect.map(make({ routes: first, pools: pools ?? new Map() }), ({ listener }) => listener)
}
