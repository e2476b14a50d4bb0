/** What becomes of a request once its route is known. */
import { Priority } from "@seawall/core"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { IncomingMessage, ServerResponse } from "node:http"
import type { RouteConfig } from "../../GatewayConfig.ts"
import type { Durable } from "../durable/types.ts"
import { errorResponses, sendError } from "../http/errorResponse.ts"
import { requestHeaders } from "../http/headers.ts"
import type { RequestContext } from "../http/requestContext.ts"
import { type Admission, type Destination, forward } from "../proxy/forward.ts"
import { refusalFor } from "../proxy/writeResponse.ts"
import { makeServeHandler, watchAnswer } from "./effectHandlers.ts"
import { respondLocally } from "./localResponses.ts"
import { makeRunRequest } from "./requestFibers.ts"

export interface Destinations {
  /** Asked at each request. */
  readonly pools: { readonly get: (name: string) => Destination | undefined }
  readonly durable?: Pick<Durable, "accept" | "status"> | undefined
}

/** A request on its way. */
export interface Routed {
  readonly request: IncomingMessage
  readonly response: ServerResponse
  readonly visit: RequestContext
  /** The path and query that its route has left it with. */
  readonly path: string
  readonly admission: Admission | undefined
}

export interface Dispatch {
  readonly route: (config: RouteConfig, routed: Routed) => void
  /** Serves the status address of a durable request. It is undefined if the gateway has no store. */
  readonly status: ((routed: Routed) => void) | undefined
}

export const makeDispatch = Effect.fnUntraced(function* (
  { pools, durable }: Destinations,
  traced: boolean
): Effect.fn.Return<Dispatch, never, Scope.Scope> {
  const runRequest = yield* makeRunRequest
  const serveHandler = yield* makeServeHandler(traced)

  const run = ({ visit: { priority, span }, response }: Routed, answer: () => Effect.Effect<void>): void => {
    const ranked = priority === undefined ? Effect.suspend(answer) : Priority.at(Effect.suspend(answer), priority)
    runRequest(span === undefined ? ranked : Effect.withParentSpan(ranked, span), response)
  }

  const accept = (store: Pick<Durable, "accept">, route: RouteConfig, routed: Routed): void => {
    const { request, response, visit, path, admission = Effect.void } = routed
    watchAnswer(response, visit)
    run(routed, () =>
      Effect.matchEffect(admission, {
        onSuccess: () =>
          store.accept({ route, incoming: request, path, headers: requestHeaders(request, visit) }, response),
        onFailure: (failure) => Effect.sync(() => sendError(response, refusalFor(failure)))
      })
    )
  }

  return {
    route(config, routed) {
      const { request, response, visit, path, admission } = routed
      if (config.handler !== undefined) return serveHandler(config.handler, routed)
      if (respondLocally(request, response, visit)) return
      // Proxying it instead would lose a request that its route promises to keep.
      if (config.durable)
        return durable ? accept(durable, config, routed) : sendError(response, errorResponses.internal)
      const pool = pools.get(config.pool ?? "")
      if (pool === undefined) return sendError(response, errorResponses.internal)
      run(routed, () => forward(pool, request, path, response, visit, admission))
    },
    status:
      durable &&
      ((routed) => {
        watchAnswer(routed.response, routed.visit)
        run(routed, () => durable.status(routed.request, routed.path, routed.response))
      })
  }
})
