import * as NodeHttpServer from "@effect/platform-node/NodeHttpServer"
import { PolicyMiddleware } from "@seawall/core/http"
import * as Effect from "effect/Effect"
import * as Scope from "effect/Scope"
import type { IncomingMessage, RequestListener, ServerResponse } from "node:http"
import type { Handler, RouteConfig } from "../config/gateway.ts"
import { type Destination, forward } from "../proxy/forward.ts"
import { makeRunRequest } from "../proxy/requestFibers.ts"
import { refusals, refuse } from "../proxy/respond.ts"
import { parseTarget } from "./requestTarget.ts"
import { RouteTable } from "./routeTable.ts"

/** Answers a request, given the path and query that its route has left it with. */
type Serve = (request: IncomingMessage, path: string, response: ServerResponse) => void

const underCallersDeadline = PolicyMiddleware.make()

const serveHandler = Effect.fnUntraced(function* (handler: Handler<never>) {
  // A bare handler would not be interrupted when its client leaves.
  const app = Effect.interruptible(underCallersDeadline(handler))
  // In the gateway's own scope, requests would be its latest additions, and so be interrupted before the drain.
  const scope = yield* Scope.fork(yield* Effect.scope)
  const listener = yield* NodeHttpServer.makeHandler(app, { scope })
  const serve: Serve = (request, path, response) => {
    request.url = path
    listener(request, response)
  }
  return serve
})

/** Makes the listener that sends each request down its route. */
export const makeRouter = Effect.fnUntraced(function* (
  routes: ReadonlyArray<RouteConfig>,
  pools: ReadonlyMap<string, Destination>
): Effect.fn.Return<RequestListener, never, Scope.Scope> {
  const run = yield* makeRunRequest
  const table = new RouteTable<{ readonly serve: Serve; readonly stripPrefix: boolean }>()
  for (const { path, pool = "", handler, stripPrefix = false } of routes) {
    const destination = pools.get(pool)
    if (handler !== undefined) table.add(path, { serve: yield* serveHandler(handler), stripPrefix })
    else if (destination !== undefined) {
      const serve: Serve = (request, rest, response) =>
        run(
          Effect.suspend(() => forward(destination, request, rest, response)),
          response
        )
      table.add(path, { serve, stripPrefix })
    }
  }

  return (request, response) => {
    const target = parseTarget(request.url ?? "")
    if (target === undefined) return refuse(response, refusals.badPath)
    const match = table.match(target.path)
    if (match === undefined) return refuse(response, refusals.noRoute)
    const coding = request.headers["transfer-encoding"]
    if (coding !== undefined && coding.toLowerCase() !== "chunked") return refuse(response, refusals.transferCoding)
    match.value.serve(request, (match.value.stripPrefix ? match.rest : target.path) + target.query, response)
  }
})
