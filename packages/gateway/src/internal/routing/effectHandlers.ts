/** Serves the routes that have an Effect handler in place of a pool. */
import * as NodeHttpServer from "@effect/platform-node/NodeHttpServer"
import { PolicyMiddleware } from "@seawall/core/http"
import * as Effect from "effect/Effect"
import * as HttpMiddleware from "effect/http/HttpMiddleware"
import * as HttpServerRequest from "effect/http/HttpServerRequest"
import * as HttpServerResponse from "effect/http/HttpServerResponse"
import * as Option from "effect/Option"
import * as Scope from "effect/Scope"
import type { IncomingHttpHeaders } from "node:http"
import type { RouteHandler } from "../../GatewayConfig.ts"
import type { NodeHandler } from "../http/downstream.ts"
import { sendError } from "../http/errorResponse.ts"
import { addForwardedHeaders, isSpoofed, rewrittenHeaders } from "../http/forwardedHeaders.ts"
import { recordOf } from "../http/headers.ts"
import type { RequestContext } from "../http/requestContext.ts"
import type { RoutedRequest } from "../proxy/forward.ts"
import { errorResponseFor } from "../proxy/upstreamFailed.ts"

/** The client's headers, with the forwarded headers that an upstream would get. */
const headersForHandler = ({ downstream: { headers, httpVersion }, context }: RoutedRequest): IncomingHttpHeaders => {
  const forwarded: Array<string> = []
  addForwardedHeaders(forwarded, headers, httpVersion, context)
  const kept = Object.entries(headers).filter(
    ([name]) => !rewrittenHeaders.includes(name) && !isSpoofed(name, context.trusted)
  )
  return { ...Object.fromEntries(kept), ...recordOf(forwarded) }
}

/** The limiter's rejection is sent as on any other route, and Effect's server leaves an ended response alone. */
const afterAdmission = (handler: RouteHandler, { admission, downstream }: RoutedRequest): RouteHandler =>
  admission === undefined
    ? handler
    : Effect.matchEffect(admission, {
        onSuccess: () => handler,
        onFailure: (failure) =>
          Effect.sync(() => {
            const error = errorResponseFor(failure)
            sendError(downstream, error)
            return HttpServerResponse.empty({ status: error.status })
          })
      })

// The priority header that a handler sees is the gateway's own.
const withCallerDeadline = PolicyMiddleware.make({ trustPriority: true })

/** Makes the one Effect server behind every handler route, so that a reload interrupts no request. */
export const makeServeHandler = Effect.fnUntraced(function* (
  traced: boolean
): Effect.fn.Return<(handler: RouteHandler, routed: RoutedRequest) => void, never, Scope.Scope> {
  /** By the request object that Effect's server is passed. */
  const routes = new WeakMap<object, { readonly handler: RouteHandler; readonly context: RequestContext }>()
  const app = HttpServerRequest.HttpServerRequest.use((request) => {
    const found = routes.get(request.source)
    if (found === undefined) return Effect.die(new Error("A request reached a handler without a route"))
    const { client, span } = found.context
    const responding = Effect.provideService(
      withCallerDeadline(found.handler),
      HttpServerRequest.HttpServerRequest,
      request.modify({ remoteAddress: Option.some(client) })
    )
    // A bare handler would not be interrupted when its client leaves.
    return Effect.interruptible(span === undefined ? responding : Effect.withParentSpan(responding, span))
  })
  // In the gateway's own scope, requests would be added last, and so be interrupted first, before the drain.
  const scope = yield* Scope.fork(yield* Effect.scope)
  const making = NodeHttpServer.makeHandler(app, { scope })
  // The router has already made the server span.
  const serve = yield* traced ? Effect.provideService(making, HttpMiddleware.TracerDisabledWhen, () => true) : making

  return (handler, routed) => {
    const { downstream, context, path } = routed
    downstream.setHeader("x-request-id", context.requestId)
    const serveRoute: NodeHandler = (request, response) => {
      routes.set(request, { handler: afterAdmission(handler, routed), context })
      serve(request, response)
    }
    downstream.delegate(serveRoute, { url: path, headers: headersForHandler(routed) })
  }
})
