import { HttpRules } from "@seawall/core/http"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { IncomingMessage, RequestListener, ServerResponse } from "node:http"
import type { RouteConfig } from "../../GatewayConfig.ts"
import { labelOf, type RoutingConfig } from "../config/route.ts"
import { STATUS_PREFIX } from "../durable/types.ts"
import { trustIn } from "../http/cidr.ts"
import { errorResponses, sendError } from "../http/errorResponse.ts"
import { admitBody } from "../http/incomingRequest.ts"
import type { RequestContext } from "../http/requestContext.ts"
import { authorityOf, parseTarget, type RequestTarget } from "../http/requestTarget.ts"
import { type Match, RouteTable } from "../http/routeTable.ts"
import { currentSpans } from "../tracing/spans.ts"
import { type Destinations, makeDispatch } from "./dispatch.ts"
import { answerOptions, badHost, refuseMethod, repeatedKey } from "./localResponses.ts"
import { type Limit, makeLimits } from "./rateLimits.ts"
import { trackRequests } from "./requestTracker.ts"

export interface RouterOptions extends RoutingConfig, Destinations {
  /** Called once for each request, when it is over. It must not throw. */
  readonly onVisit?: ((visit: RequestContext) => void) | undefined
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
  readonly limit: Limit | undefined
}

export const makeRouter = Effect.fnUntraced(function* (
  options: RouterOptions
): Effect.fn.Return<Router, never, Scope.Scope> {
  const spans = yield* currentSpans
  const updateLimits = yield* makeLimits
  const dispatch = yield* makeDispatch(options, spans !== undefined)
  const context = yield* Effect.context<never>()
  let table = new RouteTable<Route>()
  let trust = trustIn([])

  const update = Effect.fnUntraced(function* ({ routes, trustedProxies = [] }: RoutingConfig) {
    const limits = yield* updateLimits(routes)
    table = new RouteTable()
    for (const config of routes) table.add(config, { config, label: labelOf(config), limit: limits.get(config) })
    trust = trustIn(trustedProxies)
  }, Effect.scoped)
  yield* update(options)

  const begin = trackRequests((visit) => {
    if (visit.span !== undefined) spans?.end(visit, visit.span)
    options.onVisit?.(visit)
  })

  const serve = (match: Match<Route>, target: RequestTarget, response: ServerResponse, visit: RequestContext): void => {
    const { config, label, limit } = match.value
    const request = response.req
    visit.route = label
    visit.pool = config.pool
    visit.priority = (visit.trusted ? HttpRules.readPriority(request.headers) : undefined) ?? config.priority
    spans?.start(visit, config.path, request)
    if (!admitBody(request, config.maxBodyBytes)) return
    const admission = limit?.(request, visit)
    if (limit !== undefined && admission === undefined) return sendError(response, repeatedKey)
    const path = (config.stripPrefix === true ? match.rest : target.path) + target.query
    dispatch.route(config, { request, response, visit, path, admission })
  }

  const route = (request: IncomingMessage, response: ServerResponse, visit: RequestContext): void => {
    const target = parseTarget(request.url ?? "")
    if (target === undefined) {
      const isAboutGateway = request.url === "*" && visit.method === "OPTIONS"
      return isAboutGateway ? answerOptions(response, visit) : sendError(response, errorResponses.badPath)
    }
    const authority = authorityOf(request, target)
    if (authority === undefined) return sendError(response, badHost)
    if (target.authority !== undefined) request.headers.host = authority
    visit.host = authority
    visit.path = target.path

    if (dispatch.status !== undefined && target.path.startsWith(STATUS_PREFIX)) {
      visit.route = STATUS_PREFIX
      spans?.start(visit, STATUS_PREFIX, request)
      return dispatch.status({ request, response, visit, path: target.path + target.query, admission: undefined })
    }
    const match = table.match(authority, visit.method, target.path)
    if (match !== undefined) return serve(match, target, response, visit)
    const allowed = table.methodsFor(authority, target.path)
    return allowed.length === 0 ? sendError(response, errorResponses.noRoute) : refuseMethod(response, allowed)
  }

  return {
    // Limiters are shared through Redis if they are made with its layer.
    update: (next) => Effect.provideContext(update(next), context),
    listener(request, response) {
      const visit = begin(request, response, trust)
      route(request, response, visit)
      if (visit.route === undefined) spans?.start(visit, undefined, request)
    },
    observe(request, response) {
      const visit = begin(request, response, trust)
      spans?.start(visit, undefined, request)
    }
  }
})
