import * as NodeHttpServer from "@effect/platform-node/NodeHttpServer"
import type { Health } from "@seawall/core"
import { HealthRoutes } from "@seawall/core/http"
import * as Effect from "effect/Effect"
import * as HttpRouter from "effect/http/HttpRouter"
import * as HttpServerResponse from "effect/http/HttpServerResponse"
import * as Layer from "effect/Layer"
import * as Scope from "effect/Scope"
import type { RequestListener } from "node:http"
import type { PoolStatus } from "./pool/status.ts"

/** Makes the listener of the admin port. */
export const makeAdmin = Effect.fnUntraced(function* (
  pools: Effect.Effect<ReadonlyArray<PoolStatus>>
): Effect.fn.Return<RequestListener, never, Health.Health | Scope.Scope> {
  const listPools = Effect.map(pools, (list) =>
    HttpServerResponse.jsonUnsafe({ pools: list }, { headers: { "cache-control": "no-store" } })
  )
  const app = yield* HttpRouter.toHttpEffect(
    Layer.merge(HealthRoutes.layer, HttpRouter.add("GET", "/api/pools", listPools))
  )
  // A scope of its own, as for a route's handler, so that its requests last until the port has closed.
  return yield* NodeHttpServer.makeHandler(app, { scope: yield* Scope.fork(yield* Effect.scope) })
})
