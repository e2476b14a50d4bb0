/** The handlers of the admin API's gateway and pool endpoints. */
import { SettingsSchema } from "@seawall/core/config"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as HttpApiBuilder from "effect/http-api/HttpApiBuilder"
import * as HttpApiMiddleware from "effect/http-api/HttpApiMiddleware"
import type * as HttpRouter from "effect/http/HttpRouter"
import * as HttpServer from "effect/http/HttpServer"
import * as HttpServerResponse from "effect/http/HttpServerResponse"
import * as Layer from "effect/Layer"
import * as SchemaIssue from "effect/SchemaIssue"
import type { Activity, AdminSources } from "./activity.ts"
import { AdminApi, QueryValidation } from "./api.ts"
import { problem } from "./problems.ts"
import { runHandlers } from "./runs.ts"

const listIssues = SchemaIssue.makeFormatterStandardSchemaV1()

const issueMessages: Readonly<Record<string, string>> = {
  "Missing key": "is required",
  "Expected no excess property": "is not one that this route takes"
}

const queryValidation = HttpApiMiddleware.layerSchemaErrorTransform(QueryValidation, (error) => {
  if (error.kind !== "Query") return Effect.die(error)
  const details = listIssues(error.cause.issue).issues.map(({ path = [], message }) => {
    const name = `The query parameter ${String(path[0])}`
    return `${name} ${issueMessages[message] ?? `is not valid. ${message}`}.`
  })
  return Effect.fail(problem("BadRequest", details.join(" ")))
})

const gatewayHandlers = (
  { health, runs, reload, listenerStats }: AdminSources,
  { startedAt, log, requests, audited }: Activity
) =>
  HttpApiBuilder.group(AdminApi, "gateway", (handlers) =>
    handlers.handleAll({
      status: () =>
        Effect.zipWith(Clock.currentTimeMillis, runs?.backlog ?? Effect.succeed(null), (time, backlog) => ({
          time,
          startedAt,
          reloadable: reload !== undefined,
          connections: listenerStats()?.connections ?? 0,
          backlog
        })),
      health: () => health.report,
      // This response is large and is polled every second, so it skips encoding through its schema.
      traffic: ({ query }) => Effect.sync(() => HttpServerResponse.jsonUnsafe(requests.recent(query.after ?? 0))),
      events: ({ query }) => Effect.sync(() => log.read(query.after ?? 0)),
      reload: () =>
        reload === undefined
          ? Effect.fail(problem("NoFile", "This gateway was configured in code, and has no file to read again."))
          : audited({ type: "ReloadRequested", pool: null, did: "asked for a reload" }, Effect.void).pipe(
              Effect.andThen(reload),
              Effect.mapError(({ message }) => problem("ReloadFailed", message))
            )
    })
  )

const poolHandlers = ({ pools }: AdminSources, { audited }: Activity) => {
  const breakerHandler = (operation: "forceOpen" | "forceClosed" | "reset", verb: string) =>
    Effect.fnUntraced(function* ({ query }: { readonly query: { readonly pool: string } }) {
      const pool = pools.get(query.pool)
      const name = JSON.stringify(query.pool)
      if (pool === undefined) {
        const names = pools.all().map(({ name }) => name)
        const hint = names.length === 0 ? "the gateway has none" : SettingsSchema.suggest(query.pool, names)
        return yield* Effect.fail(problem("PoolNotFound", `There is no pool named ${name}; ${hint}`))
      }
      const breaker = pool.stack.circuitBreaker
      if (breaker === undefined) {
        return yield* Effect.fail(problem("NoBreaker", `Pool ${name} has no circuitBreaker. Give it one, and reload.`))
      }
      const type = operation === "reset" ? "BreakerReset" : "BreakerForced"
      yield* audited({ type, pool: pool.name, did: `${verb} the breaker of ${name}` }, breaker[operation])
      return HttpServerResponse.jsonUnsafe(yield* pool.status)
    })

  // A pool's status skips its schema, which would only copy it, and drop the fields that it does not know.
  const list = Effect.suspend(() => Effect.forEach(pools.all(), (pool) => pool.status))
  return HttpApiBuilder.group(AdminApi, "pools", (handlers) =>
    handlers.handleAll({
      list: () => Effect.map(list, (pools) => HttpServerResponse.jsonUnsafe({ pools })),
      forceOpen: breakerHandler("forceOpen", "forced open"),
      forceClosed: breakerHandler("forceClosed", "forced closed"),
      reset: breakerHandler("reset", "reset")
    })
  )
}

export const apiRoutes = (
  sources: AdminSources,
  activity: Activity
): Layer.Layer<never, never, HttpRouter.HttpRouter> =>
  HttpApiBuilder.layer(AdminApi).pipe(
    Layer.provide([
      gatewayHandlers(sources, activity),
      poolHandlers(sources, activity),
      runHandlers(sources.runs, activity.audited)
    ]),
    Layer.provide([queryValidation, HttpServer.layerServices])
  )
