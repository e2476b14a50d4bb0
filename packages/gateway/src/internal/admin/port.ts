/** The admin port: its listener, the checks on each request, and its routes. */
import * as NodeHttpServer from "@effect/platform-node/NodeHttpServer"
import { Health, type InvalidOptions } from "@seawall/core"
import { HealthRoutes, Problem } from "@seawall/core/http"
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as HttpRouter from "effect/http/HttpRouter"
import * as HttpServerResponse from "effect/http/HttpServerResponse"
import * as Layer from "effect/Layer"
import * as Scope from "effect/Scope"
import type { ListenFailed } from "../../Errors.ts"
import type { Config } from "../../GatewayConfig.ts"
import { adminAddress } from "../config/admin.ts"
import type { Downstream } from "../http/downstream.ts"
import { sendResponse } from "../http/errorResponse.ts"
import type { RequestContext } from "../http/requestContext.ts"
import { listen } from "../listener/listen.ts"
import { type AdminSources, recordActivity } from "./activity.ts"
import { makeOpenApi, methodByPath } from "./api.ts"
import { makeAuthorize, type PathKind } from "./auth.ts"
import { apiRoutes } from "./handlers.ts"
import { scrape } from "./metrics.ts"
import { type AdminProblem, problem } from "./problems.ts"

interface AdminPort {
  readonly url: string
  readonly endKeepAlive: () => void
  /** Counts a client's request that has ended. */
  readonly record: (context: RequestContext) => void
  /** Applies a reload's routes, pools, token and hosts. */
  readonly update: (next: Config) => void
}

/** No response may be cached, framed, run as a script, or embedded in another site's page. */
const securityHeaders = Object.entries({
  "cache-control": "no-store",
  "content-security-policy": "default-src 'none'; frame-ancestors 'none'",
  "cross-origin-opener-policy": "same-origin",
  "cross-origin-resource-policy": "same-origin",
  "referrer-policy": "same-origin",
  "x-content-type-options": "nosniff",
  "x-frame-options": "DENY"
})

/** From the sources, the import bundles the page on first use. In a build, `dashboard/write.ts` has done that. */
const dashboard = Effect.promise(async () => {
  const { html, contentSecurityPolicy } = (await import("#dashboard")).default
  const headers = { "content-security-policy": contentSecurityPolicy }
  return HttpServerResponse.text(html, { contentType: "text/html; charset=utf-8", headers })
})

const methods = new Map([...methodByPath, ["/", "GET"], ["/openapi.json", "GET"]])

const kindOf = (path: string): PathKind => {
  if (path === "/") return "page"
  return methods.has(path) && path.startsWith("/health/") ? "probe" : "protected"
}

/** Only a route's exact path reaches the router, so that no other spelling of it can bypass authorization. */
const checkRoute = (method: string, path: string): AdminProblem | undefined => {
  const allowed = methods.get(path)
  if (allowed === undefined) return problem("NotFound", "The admin port has no such path. /openapi.json lists them.")
  if (method === allowed || (method === "HEAD" && allowed === "GET")) return undefined
  return problem("MethodNotAllowed", `${path} takes ${allowed}, not ${method}.`)
}

const sendProblem = (downstream: Downstream, path: string, error: AdminProblem): void => {
  const { headers, body } = Problem.render(error)
  if (error.code === "Unauthorized") headers["www-authenticate"] = 'Bearer realm="seawall"'
  if (error.code === "MethodNotAllowed") headers["allow"] = methods.get(path) === "GET" ? "GET, HEAD" : "POST"
  sendResponse(downstream, error.status, { ...headers, "content-length": String(Buffer.byteLength(body)) }, body)
}

const onDefect = (cause: Cause.Cause<unknown>) =>
  Cause.hasInterruptsOnly(cause)
    ? Effect.failCause(cause)
    : Effect.as(
        Effect.logError("The admin port could not handle a request", cause),
        Problem.toResponse(problem("InternalError", "The request could not be handled. The gateway's log says why."))
      )

export const openAdminPort = Effect.fnUntraced(function* (
  config: Config,
  sources: AdminSources
): Effect.fn.Return<AdminPort, InvalidOptions | ListenFailed, Scope.Scope> {
  const { admin = {} } = config
  const activity = yield* recordActivity(sources)
  activity.requests.configure(config)
  const openApi = yield* Effect.cached(
    Effect.sync(() => HttpServerResponse.text(makeOpenApi(), { contentType: "application/json" }))
  )
  const metrics = Effect.map(scrape(sources, activity), (text) =>
    HttpServerResponse.text(text, { contentType: "text/plain; version=0.0.4; charset=utf-8" })
  )
  const routes = Layer.mergeAll(
    apiRoutes(sources, activity),
    HealthRoutes.layer,
    HttpRouter.add("GET", "/", dashboard),
    HttpRouter.add("GET", "/metrics", metrics),
    HttpRouter.add("GET", "/openapi.json", openApi)
  )
  const app = yield* Effect.provideService(HttpRouter.toHttpEffect(routes), Health.Health, sources.health)
  // This scope is forked before the listener opens, so that requests are interrupted only after it has closed.
  const scope = yield* Scope.fork(yield* Effect.scope)
  const makeHandler = NodeHttpServer.makeHandler(Effect.catchCause(app, onDefect), { scope })
  // Probes, scrapes and an open dashboard would otherwise fill the traces.
  const handler = yield* Effect.withTracerEnabled(makeHandler, false)

  let authorize = makeAuthorize(admin)
  const onRequest = (downstream: Downstream): void => {
    const { method, requestTarget, headers } = downstream
    const [path = ""] = requestTarget.split("?", 1)
    for (const [name, value] of securityHeaders) downstream.setHeader(name, value)
    const error = authorize(method, headers, kindOf(path)) ?? checkRoute(method, path)
    if (error === undefined) downstream.delegate(handler)
    else sendProblem(downstream, path, error)
  }
  const options = { address: adminAddress(admin), drainMillis: () => 0, usesReserve: true }
  const { url, endKeepAlive } = yield* listen(options, onRequest)
  return {
    url,
    endKeepAlive,
    record: activity.requests.record,
    update(next) {
      activity.requests.configure(next)
      authorize = makeAuthorize(next.admin ?? admin)
    }
  }
})
