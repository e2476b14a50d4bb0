/**
 * Serves the liveness, readiness and startup probes of `Health` over HTTP.
 *
 * **Example**
 *
 * ```ts
 * import { Health } from "@seawall/core"
 * import { HealthRoutes } from "@seawall/core/http"
 * import { Layer } from "effect"
 * import { HttpRouter, HttpServerResponse } from "effect/http"
 *
 * const Orders = HttpRouter.add("GET", "/orders", HttpServerResponse.text("[]"))
 *
 * const Routes = Layer.mergeAll(Orders, HealthRoutes.layer).pipe(Layer.provide(Health.layer))
 * ```
 */
import * as Effect from "effect/Effect"
import * as HttpRouter from "effect/http/HttpRouter"
import * as HttpServerResponse from "effect/http/HttpServerResponse"
import type * as Layer from "effect/Layer"
import { Health } from "../Health.ts"

const routes = [
  ["/health/live", "liveness"],
  ["/health/ready", "readiness"],
  ["/health/startup", "startup"]
] as const

/**
 * Adds `GET /health/live`, `/health/ready` and `/health/startup` to the router. Each responds with 200 if its probe
 * passes and 503 if not, and with the whole report as JSON.
 */
export const layer: Layer.Layer<never, never, HttpRouter.HttpRouter | Health> = HttpRouter.use(
  Effect.fnUntraced(function* (router) {
    const health = yield* Health
    for (const [path, probe] of routes) {
      const respond = Effect.map(health.report, (report) =>
        HttpServerResponse.jsonUnsafe(report, {
          status: report.probes[probe] ? 200 : 503,
          headers: { "cache-control": "no-store" }
        })
      )
      yield* router.add("GET", path, respond)
    }
  })
)
