/** Passes a request whose route is known to its pool, its handler or the durable store. */
import { Priority } from "@seawall/core"
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import type * as Scope from "effect/Scope"
import type { RouteConfig } from "../../GatewayConfig.ts"
import type { Durable } from "../durable/types.ts"
import type { Downstream } from "../http/downstream.ts"
import { errorResponse, internalError, sendError, sendResponse } from "../http/errorResponse.ts"
import { forwardsLeft, requestHeaders } from "../http/headers.ts"
import { type Destination, forward, type RoutedRequest } from "../proxy/forward.ts"
import { errorResponseFor } from "../proxy/upstreamFailed.ts"
import { makeServeHandler } from "./effectHandlers.ts"

export interface Destinations {
  /** Looked up for each request. */
  readonly pools: { readonly get: (name: string) => Destination | undefined }
  readonly durable?: Pick<Durable, "accept" | "status"> | undefined
}

export interface Dispatch {
  readonly route: (config: RouteConfig, routed: RoutedRequest) => void
  /** Serves the status address of a durable request. It is undefined if the gateway has no store. */
  readonly status: ((routed: RoutedRequest) => void) | undefined
}

const methodNotAllowed = errorResponse(
  405,
  "MethodNotAllowed",
  "No route takes this method on this path. The Allow header lists those that do.",
  "http_request_denied"
)

const loopDetected = errorResponse(
  502,
  "LoopDetected",
  "The request has passed through too many gateways. One of them may have itself as a target.",
  "proxy_loop_detected"
)

/** Gateways may be chained, so it takes this many hops through them to count as a loop. */
const MAX_HOPS = 10

export const sendMethodNotAllowed = (downstream: Downstream, allowed: ReadonlyArray<string>): void => {
  downstream.setHeader("allow", allowed.join(", "))
  sendError(downstream, methodNotAllowed)
}

/** Responds to an OPTIONS request that is meant for the gateway itself. */
export const sendOptions = (downstream: Downstream): void => sendResponse(downstream, 200, { "content-length": "0" })

/** Responds to a request that must not be forwarded, and returns whether it did. */
const respondLocally = (downstream: Downstream): boolean => {
  const { via } = downstream.headers
  if (via !== undefined && via.split(" seawall").length > MAX_HOPS) sendError(downstream, loopDetected)
  else if (forwardsLeft(downstream) !== 0) return false
  else if (downstream.method === "OPTIONS") sendOptions(downstream)
  // TRACE echoes the request, which would show its credentials to a script.
  else sendMethodNotAllowed(downstream, ["OPTIONS"])
  return true
}

export const makeDispatch = Effect.fnUntraced(function* (
  { pools, durable }: Destinations,
  traced: boolean
): Effect.fn.Return<Dispatch, never, Scope.Scope> {
  const fork = Effect.runForkWith(yield* Effect.context<never>())
  // Not a Set: under this churn its discarded tables keep ended requests alive until a full garbage collection.
  const fibers: Array<Fiber.Fiber<void> | undefined> = []
  const freeIndexes: Array<number> = []
  yield* Effect.addFinalizer(() => Fiber.interruptAll(fibers.filter((fiber) => fiber !== undefined)))
  const serveHandler = yield* makeServeHandler(traced)

  /** Serves a request in a fiber of its own, which is interrupted if the request is aborted or the scope closes. */
  const run = ({ downstream, context: { priority, span } }: RoutedRequest, serve: () => Effect.Effect<void>): void => {
    if (downstream.disconnected) return
    const serving = priority === undefined ? Effect.suspend(serve) : Priority.at(Effect.suspend(serve), priority)
    const fiber = fork(span === undefined ? serving : Effect.withParentSpan(serving, span))
    const index = freeIndexes.pop() ?? fibers.length
    fibers[index] = fiber
    downstream.onAbort(() => fiber.interruptUnsafe())
    fiber.addObserver((exit) => {
      fibers[index] = undefined
      freeIndexes.push(index)
      if (Exit.isSuccess(exit)) return
      if (Cause.hasDies(exit.cause)) fork(Effect.logError("The gateway could not handle a request", exit.cause))
      if (!downstream.disconnected) sendError(downstream, internalError)
    })
  }

  const accept = (store: Pick<Durable, "accept">, route: RouteConfig, routed: RoutedRequest): Effect.Effect<void> => {
    const { downstream, context, path, admission = Effect.void } = routed
    return Effect.matchEffect(admission, {
      onSuccess: () => store.accept({ route, downstream, context, path, headers: requestHeaders(downstream, context) }),
      onFailure: (failure) => Effect.sync(() => sendError(downstream, errorResponseFor(failure)))
    })
  }

  return {
    route(config, routed) {
      const { downstream } = routed
      if (config.handler !== undefined) return serveHandler(config.handler, routed)
      if (respondLocally(downstream)) return
      // With no store, proxying instead could lose a request that its route promises to keep.
      if (config.durable)
        return durable ? run(routed, () => accept(durable, config, routed)) : sendError(downstream, internalError)
      const pool = pools.get(config.pool ?? "")
      if (pool === undefined) return sendError(downstream, internalError)
      run(routed, () => forward(pool, routed))
    },
    status: durable && ((routed) => run(routed, () => durable.status(routed.downstream, routed.path)))
  }
})
