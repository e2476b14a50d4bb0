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
import { AdminApi, Checked } from "./api.ts"
import type { Feed } from "./feed.ts"
import { problem } from "./problems.ts"
import { runHandlers } from "./runs.ts"
import type { AdminSources } from "./sources.ts"

const listIssues = SchemaIssue.makeFormatterStandardSchemaV1()

const plainly: Readonly<Record<string, string>> = {
  "Missing key": "is required",
  "Expected no excess property": "is not one that this route takes"
}

const checked = HttpApiMiddleware.layerSchemaErrorTransform(Checked, (error) => {
  if (error.kind !== "Query") return Effect.die(error)
  const details = listIssues(error.cause.issue).issues.map(({ path = [], message }) => {
    const name = `The query parameter ${String(path[0])}`
    return `${name} ${plainly[message] ?? `is not valid. ${message}`}.`
  })
  return Effect.fail(problem("BadRequest", details.join(" ")))
})

const gatewayHandlers = ({ health, traffic, runs, reload, listener }: AdminSources, { startedAt, log, act }: Feed) =>
  HttpApiBuilder.group(AdminApi, "gateway", (handlers) =>
    handlers.handleAll({
      status: () =>
        Effect.zipWith(Clock.currentTimeMillis, runs?.backlog ?? Effect.succeed(null), (time, backlog) => ({
          time,
          startedAt,
          reloadable: reload !== undefined,
          connections: listener()?.connections ?? 0,
          backlog
        })),
      health: () => health.report,
      // This is the one large answer that is asked for every second, so it is not checked against its schema again.
      traffic: ({ query }) => Effect.sync(() => HttpServerResponse.jsonUnsafe(traffic.recent(query.after ?? 0))),
      events: ({ query }) => Effect.sync(() => log.read(query.after ?? 0)),
      reload: () =>
        reload === undefined
          ? Effect.fail(problem("NoFile", "This gateway was configured in code, and has no file to read again."))
          : act({ type: "ReloadRequested", pool: null, did: "asked for a reload" }, Effect.void).pipe(
              Effect.andThen(reload),
              Effect.mapError(({ message }) => problem("ReloadFailed", message))
            )
    })
  )

const poolHandlers = ({ pools }: AdminSources, { act }: Feed) => {
  const onBreaker = (step: "forceOpen" | "forceClosed" | "reset", verb: string) =>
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
      const type = step === "reset" ? "BreakerReset" : "BreakerForced"
      yield* act({ type, pool: pool.name, did: `${verb} the breaker of ${name}` }, breaker[step])
      return HttpServerResponse.jsonUnsafe(yield* pool.status)
    })

  // A pool's stats are given as they are, since their schema would only copy them, and drop what it did not know.
  const list = Effect.suspend(() => Effect.forEach(pools.all(), (pool) => pool.status))
  return HttpApiBuilder.group(AdminApi, "pools", (handlers) =>
    handlers.handleAll({
      list: () => Effect.map(list, (pools) => HttpServerResponse.jsonUnsafe({ pools })),
      forceOpen: onBreaker("forceOpen", "forced open"),
      forceClosed: onBreaker("forceClosed", "forced closed"),
      reset: onBreaker("reset", "reset")
    })
  )
}

/** The routes of the admin API. */
export const apiRoutes = (sources: AdminSources, feed: Feed): Layer.Layer<never, never, HttpRouter.HttpRouter> =>
  HttpApiBuilder.layer(AdminApi).pipe(
    Layer.provide([gatewayHandlers(sources, feed), poolHandlers(sources, feed), runHandlers(sources.runs, feed.act)]),
    Layer.provide([checked, HttpServer.layerServices])
  )
