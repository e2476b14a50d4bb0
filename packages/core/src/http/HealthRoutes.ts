/** The three health probes as routes. */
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
 * Adds `GET /health/live`, `/health/ready` and `/health/startup` to the router. Each answers 200 if its probe passes
 * and 503 if not, with the whole report as JSON.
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
