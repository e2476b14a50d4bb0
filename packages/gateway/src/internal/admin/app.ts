import * as NodeHttpServer from "@effect/platform-node/NodeHttpServer"
import { Health } from "@seawall/core"
import { HealthRoutes, Problem } from "@seawall/core/http"
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as HttpRouter from "effect/http/HttpRouter"
import * as HttpServerResponse from "effect/http/HttpServerResponse"
import * as Layer from "effect/Layer"
import * as Scope from "effect/Scope"
import type { AdminConfig } from "../../GatewayConfig.ts"
import type { Downstream } from "../http/downstream.ts"
import { sendResponse } from "../http/errorResponse.ts"
import { type Access, makeGuard } from "./auth.ts"
import { loadDashboard } from "./dashboard.ts"
import { makeFeed } from "./feed.ts"
import { apiRoutes } from "./handlers.ts"
import { METRICS_TYPE, scrape } from "./metrics.ts"
import { makeOpenApi, methods } from "./openApi.ts"
import { type AdminProblem, problem } from "./problems.ts"
import type { AdminSources } from "./sources.ts"

export interface Admin {
  readonly listener: (downstream: Downstream) => void
  /** Takes the token and the hosts of a reload. */
  readonly update: (config: AdminConfig) => void
}

/** No answer may be stored, framed, run as a script, or taken into another site's page. */
const everyAnswer = new Map([
  ["cache-control", "no-store"],
  ["content-security-policy", "default-src 'none'; frame-ancestors 'none'"],
  ["cross-origin-opener-policy", "same-origin"],
  ["cross-origin-resource-policy", "same-origin"],
  ["referrer-policy", "same-origin"],
  ["x-content-type-options", "nosniff"],
  ["x-frame-options", "DENY"]
])

const page = Effect.map(loadDashboard, ({ html, contentSecurityPolicy }) =>
  HttpServerResponse.text(html, {
    contentType: "text/html; charset=utf-8",
    headers: { "content-security-policy": contentSecurityPolicy }
  })
)

const known = new Map([...methods, ["/", "GET"], ["/openapi.json", "GET"]])

/** Only a path that is spelled exactly as a route's gets to the router, so no other spelling can slip past the guard. */
const accessTo = (path: string): Access => {
  if (path === "/") return "page"
  return known.has(path) && path.startsWith("/health/") ? "probe" : "protected"
}

const checkRoute = (method: string, path: string): AdminProblem | undefined => {
  const allowed = known.get(path)
  if (allowed === undefined) return problem("NotFound", "The admin port has no such path. /openapi.json lists them.")
  if (method === allowed || (method === "HEAD" && allowed === "GET")) return undefined
  return problem("MethodNotAllowed", `${path} takes ${allowed}, not ${method}.`)
}

const refuse = (downstream: Downstream, path: string, refusal: AdminProblem): void => {
  const { headers, body } = Problem.render(refusal)
  if (refusal.code === "Unauthorized") headers["www-authenticate"] = 'Bearer realm="seawall"'
  if (refusal.code === "MethodNotAllowed") headers["allow"] = known.get(path) === "GET" ? "GET, HEAD" : "POST"
  sendResponse(downstream, refusal.status, { ...headers, "content-length": String(Buffer.byteLength(body)) }, body)
}

const onDefect = (cause: Cause.Cause<unknown>) =>
  Cause.hasInterruptsOnly(cause)
    ? Effect.failCause(cause)
    : Effect.as(
        Effect.logError("The admin port could not handle a request", cause),
        Problem.toResponse(problem("InternalError", "The request could not be handled. The gateway's log says why."))
      )

/** Makes the listener of the admin port, and starts to keep recent events. */
export const makeAdmin = Effect.fnUntraced(function* (
  options: AdminSources & { readonly config: AdminConfig }
): Effect.fn.Return<Admin, never, Scope.Scope> {
  const feed = yield* makeFeed(options)
  const openApi = yield* Effect.cached(
    Effect.sync(() => HttpServerResponse.text(makeOpenApi(), { contentType: "application/json" }))
  )
  const metrics = Effect.map(scrape(options, feed), (text) =>
    HttpServerResponse.text(text, { contentType: METRICS_TYPE })
  )
  const routes = Layer.mergeAll(
    apiRoutes(options, feed),
    HealthRoutes.layer,
    HttpRouter.add("GET", "/", page),
    HttpRouter.add("GET", "/metrics", metrics),
    HttpRouter.add("GET", "/openapi.json", openApi)
  )
  const app = yield* Effect.provideService(HttpRouter.toHttpEffect(routes), Health.Health, options.health)
  // A scope of its own, as for a route's handler, so that its requests last until the port has closed.
  const scope = yield* Scope.fork(yield* Effect.scope)
  // Probes, scrapes and an open dashboard would otherwise fill the traces.
  const handle = yield* Effect.withTracerEnabled(
    NodeHttpServer.makeHandler(Effect.catchCause(app, onDefect), { scope }),
    false
  )

  let guard = makeGuard(options.config)
  return {
    listener(downstream) {
      const { method, requestTarget, headers } = downstream
      const [path = ""] = requestTarget.split("?", 1)
      for (const [name, value] of everyAnswer) downstream.setHeader(name, value)
      const refusal = guard(method, headers, accessTo(path)) ?? checkRoute(method, path)
      if (refusal === undefined) downstream.delegate(handle)
      else refuse(downstream, path, refusal)
    },
    update(config) {
      guard = makeGuard(config)
    }
  }
})
