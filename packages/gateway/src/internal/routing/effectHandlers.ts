import * as NodeHttpServer from "@effect/platform-node/NodeHttpServer"
import * as NodeHttpServerRequest from "@effect/platform-node/NodeHttpServerRequest"
import { PolicyMiddleware } from "@seawall/core/http"
import * as Effect from "effect/Effect"
import * as HttpMiddleware from "effect/http/HttpMiddleware"
import * as HttpServerRequest from "effect/http/HttpServerRequest"
import * as HttpServerResponse from "effect/http/HttpServerResponse"
import * as Option from "effect/Option"
import * as Predicate from "effect/Predicate"
import * as Scope from "effect/Scope"
import * as Struct from "effect/Struct"
import type { IncomingMessage, ServerResponse } from "node:http"
import type { RouteHandler } from "../../GatewayConfig.ts"
import { sendError } from "../http/errorResponse.ts"
import { addForwarding, isSpoofed, rewritten } from "../http/forwardedHeaders.ts"
import { recordOf } from "../http/headers.ts"
import type { RequestContext } from "../http/requestContext.ts"
import { refusalFor } from "../proxy/writeResponse.ts"
import type { Routed } from "./dispatch.ts"

export type ServeHandler = (handler: RouteHandler<never>, routed: Routed) => void

/** Node would follow a handler's own `Connection: keep-alive`, and keep a connection that the listener means to close. */
const withoutConnection = (parameter: unknown): unknown =>
  Predicate.hasProperty(parameter, "connection") ? Struct.omit(parameter, ["connection"]) : parameter

/** For an answer that code other than the proxy's writes: it gets the request's id, and its start is noted. */
export const watchAnswer = (response: ServerResponse, visit: RequestContext): void => {
  response.setHeader("x-request-id", visit.requestId)
  // Node has no event for this, and every way to begin a response goes through `writeHead`.
  response.writeHead = new Proxy(response.writeHead, {
    apply: (writeHead, self, parameters) => {
      visit.answered()
      return Reflect.apply(writeHead, self, response.shouldKeepAlive ? parameters : parameters.map(withoutConnection))
    }
  })
}

/** Leaves a request with the forwarded headers that an upstream would get. */
const applyForwardedHeaders = (request: IncomingMessage, visit: RequestContext): void => {
  const forwarding: Array<string> = []
  addForwarding(forwarding, request.headers, request.httpVersion, visit)
  const kept = Object.entries(request.headers).filter(
    ([name]) => !rewritten.includes(name) && !isSpoofed(name, visit.trusted)
  )
  request.headers = { ...Object.fromEntries(kept), ...recordOf(forwarding) }
}

/** The limiter's refusal is written as on any other route, and Effect's server leaves an ended response alone. */
const whenAdmitted = (handler: RouteHandler<never>, { admission, response }: Routed): RouteHandler<never> =>
  admission === undefined
    ? handler
    : Effect.matchEffect(admission, {
        onSuccess: () => handler,
        onFailure: (failure) =>
          Effect.sync(() => {
            sendError(response, refusalFor(failure))
            return HttpServerResponse.empty({ status: response.statusCode })
          })
      })

// By then the priority header is the gateway's own.
const withCallerDeadline = PolicyMiddleware.make({ trustPriority: true })

/** Makes the one Effect server behind every handler route, so that a reload cuts off no request. */
export const makeServeHandler = Effect.fnUntraced(function* (
  traced: boolean
): Effect.fn.Return<ServeHandler, never, Scope.Scope> {
  const arrivals = new WeakMap<object, { readonly handler: RouteHandler<never>; readonly visit: RequestContext }>()
  const app = HttpServerRequest.HttpServerRequest.use((request) => {
    const found = arrivals.get(NodeHttpServerRequest.toIncomingMessage(request))
    if (found === undefined) return Effect.die(new Error("A request reached a handler without a route"))
    const { client, span } = found.visit
    const answer = Effect.provideService(
      withCallerDeadline(found.handler),
      HttpServerRequest.HttpServerRequest,
      request.modify({ remoteAddress: Option.some(client) })
    )
    // A bare handler would not be interrupted when its client leaves.
    return Effect.interruptible(span === undefined ? answer : Effect.withParentSpan(answer, span))
  })
  // In the gateway's own scope, requests would be its latest additions, and so be interrupted before the drain.
  const scope = yield* Scope.fork(yield* Effect.scope)
  const making = NodeHttpServer.makeHandler(app, { scope })
  // The router has already made the server span.
  const listener = yield* traced ? Effect.provideService(making, HttpMiddleware.TracerDisabledWhen, () => true) : making

  return (handler, routed) => {
    const { request, response, visit, path } = routed
    arrivals.set(request, { handler: whenAdmitted(handler, routed), visit })
    request.url = path
    applyForwardedHeaders(request, visit)
    watchAnswer(response, visit)
    listener(request, response)
  }
})
