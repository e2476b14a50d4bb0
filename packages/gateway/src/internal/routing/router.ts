/** Makes each request's context, finds its route, and applies the route's limits. */
import { HttpRules } from "@seawall/core/http"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { randomUUID } from "node:crypto"
import type { RouteConfig } from "../../GatewayConfig.ts"
import { labelOf, type RoutingConfig } from "../config/route.ts"
import { STATUS_PREFIX } from "../durable/types.ts"
import { clientBehindProxy, type IsTrusted, trustNetworks } from "../http/clientAddress.ts"
import type { Downstream } from "../http/downstream.ts"
import { errorResponse, malformed, sendError } from "../http/errorResponse.ts"
import { RequestContext } from "../http/requestContext.ts"
import { authorityOf, isAuthority, parseTarget } from "../http/requestTarget.ts"
import { RouteTable } from "../http/routeTable.ts"
import { continueTrace, serverSpans } from "../tracing/spans.ts"
import { type Destinations, makeDispatch, sendMethodNotAllowed, sendOptions } from "./dispatch.ts"
import { type AcquirePermit, makeRouteLimiters } from "./rateLimits.ts"

export interface RouterOptions extends RoutingConfig, Destinations {
  /** Called once for each request, when it is over. It must not throw. */
  readonly onRequestEnd?: ((context: RequestContext) => void) | undefined
}

export interface Router {
  /** Sends a request down its route. */
  readonly serve: (downstream: Downstream) => void
  /** Only records a request, which the listener is about to reject. */
  readonly observe: (downstream: Downstream) => void
  /** Swaps the routes and the trusted proxies in one step. Requests in flight go on as they were routed. */
  readonly update: (next: RoutingConfig) => Effect.Effect<void>
}

interface Route {
  readonly config: RouteConfig
  readonly label: string
  readonly limiter: AcquirePermit | undefined
}

const badPath = errorResponse(
  400,
  "BadPath",
  "The path must start with a slash, and have no . or .. segment, plain or percent-encoded."
)
const badHost = malformed("The request's host is not a host name or an address.")
const repeatedKey = malformed("The header that identifies the caller must not be sent twice.")
const noRoute = errorResponse(404, "NoRoute", "No route matches this path.", "destination_not_found")

/** What the usual formats of id need, and nothing that has a meaning in a log, a page or a list of header values. */
const REQUEST_ID = /^[\w.:=+/@|-]{1,128}$/

const withoutQuery = (url: string): string => {
  const mark = url.search(/[?#]/)
  return mark < 0 ? url : url.slice(0, mark)
}

const makeContext = ({ method, requestTarget, headers, peer }: Downstream, isTrusted: IsTrusted): RequestContext => {
  const context = new RequestContext()
  const id = headers["x-request-id"]
  context.requestId = typeof id === "string" && REQUEST_ID.test(id) ? id : randomUUID()
  context.method = method
  // A malformed `Host` is not recorded, since it may hold a user name and a password.
  if (headers.host !== undefined && isAuthority(headers.host)) context.host = headers.host
  context.path = requestTarget.startsWith("/") ? withoutQuery(requestTarget) : ""
  context.peer = peer.address
  context.protocol = peer.protocol
  context.trusted = peer.isTrustedBy(isTrusted)
  context.client = context.trusted ? clientBehindProxy(peer.address, headers, isTrusted) : peer.address
  if (headers.traceparent !== undefined) continueTrace(context, String(headers.traceparent))
  return context
}

export const makeRouter = Effect.fnUntraced(function* (
  options: RouterOptions
): Effect.fn.Return<Router, never, Scope.Scope> {
  const spans = yield* serverSpans
  const updateLimiters = yield* makeRouteLimiters
  const dispatch = yield* makeDispatch(options, spans !== undefined)
  const services = yield* Effect.context<never>()
  let table = new RouteTable<Route>()
  let isTrusted = trustNetworks([])

  const update = Effect.fnUntraced(function* ({ routes, trustedProxies = [] }: RoutingConfig) {
    const limiters = yield* updateLimiters(routes)
    table = new RouteTable()
    for (const config of routes) table.add(config, { config, label: labelOf(config), limiter: limiters.get(config) })
    isTrusted = trustNetworks(trustedProxies)
  }, Effect.scoped)
  yield* update(options)

  const track = (downstream: Downstream): RequestContext => {
    const context = (downstream.context = makeContext(downstream, isTrusted))
    downstream.onClose((summary) => {
      context.markEnd(summary)
      if (context.span !== undefined) spans?.end(context, context.span)
      options.onRequestEnd?.(context)
    })
    return context
  }

  const route = (downstream: Downstream, context: RequestContext): void => {
    const { method, requestTarget, headers } = downstream
    const target = parseTarget(requestTarget)
    if (target === undefined) {
      return requestTarget === "*" && method === "OPTIONS" ? sendOptions(downstream) : sendError(downstream, badPath)
    }
    const authority = authorityOf(target, headers.host)
    if (authority === undefined) return sendError(downstream, badHost)
    if (target.authority !== undefined) headers.host = authority
    context.host = authority
    context.path = target.path

    if (dispatch.status !== undefined && target.path.startsWith(STATUS_PREFIX)) {
      context.route = STATUS_PREFIX
      spans?.start(context, STATUS_PREFIX, downstream)
      return dispatch.status({ downstream, context, path: target.path + target.query, admission: undefined })
    }
    const match = table.match(authority, method, target.path)
    if (match === undefined) {
      const allowed = table.methodsFor(authority, target.path)
      return allowed.length === 0 ? sendError(downstream, noRoute) : sendMethodNotAllowed(downstream, allowed)
    }

    const { config, label, limiter } = match.value
    context.route = label
    context.pool = config.pool
    context.priority = (context.trusted ? HttpRules.readPriority(headers) : undefined) ?? config.priority
    spans?.start(context, config.path, downstream)
    if (!downstream.limitBody(config.maxBodyBytes)) return
    const admission = limiter?.(downstream, context)
    if (limiter !== undefined && admission === undefined) return sendError(downstream, repeatedKey)
    const path = (config.stripPrefix === true ? match.rest : target.path) + target.query
    dispatch.route(config, { downstream, context, path, admission })
  }

  return {
    // Limiters are shared through Redis only if they are made with its layer.
    update: (next) => Effect.provideContext(update(next), services),
    serve(downstream) {
      const context = track(downstream)
      route(downstream, context)
      if (context.route === undefined) spans?.start(context, undefined, downstream)
    },
    observe(downstream) {
      const context = track(downstream)
      spans?.start(context, undefined, downstream)
    }
  }
})
