/** The handlers of the admin API's endpoints. */
import { SettingsSchema } from "@seawall/core/config"
import type { RunRefused, Runs, RunStoreError } from "@seawall/kernel"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as HttpApiBuilder from "effect/http-api/HttpApiBuilder"
import * as HttpApiMiddleware from "effect/http-api/HttpApiMiddleware"
import type * as HttpRouter from "effect/http/HttpRouter"
import * as HttpServer from "effect/http/HttpServer"
import * as HttpServerResponse from "effect/http/HttpServerResponse"
import * as Layer from "effect/Layer"
import * as SchemaIssue from "effect/SchemaIssue"
import { toLowerCase } from "effect/String"
import * as Struct from "effect/Struct"
import type { DurableRuns, ListedRun, ReadError } from "../durable/types.ts"
import type { Activity, AdminSources } from "./activity.ts"
import { AdminApi, QueryValidation } from "./api.ts"
import { type AdminProblem, problem } from "./problems.ts"
import type { Run, RunEvent, Timeline } from "./schemas.ts"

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

const fromStoreError = ({ reason, message }: RunStoreError) =>
  reason === "query" ? problem("BadRequest", message) : problem("StoreUnavailable", message)

const fromReadError = (error: ReadError) => {
  if (error._tag === "RunStoreError") return fromStoreError(error)
  return error._tag === "RunNotFound" ? problem("RunNotFound", error.message) : problem("RunDamaged", error.message)
}

const fromWriteError = (error: ReadError | RunRefused) =>
  error._tag === "RunRefused" ? problem("RunRefused", error.message) : fromReadError(error)

const toRun = (run: ListedRun): Run => ({
  ...Struct.pick(run, ["id", "kernel", "status", "createdAt", "updatedAt", "finished", "request"]),
  wakeAt: run.wakeAt ?? null
})

const toRunEvent = ({ seq, time, type, ...rest }: Runs.Timeline["events"][number]): RunEvent => ({
  seq,
  time,
  type,
  data: Struct.omit(rest, ["hash", "stateHash"])
})

const toTimeline = ({ runId, kernel, createdAt, updatedAt, status, events }: Runs.Timeline): Timeline => {
  const { _tag, ...state } = status
  return { id: runId, kernel, status: toLowerCase(_tag), createdAt, updatedAt, state, events: events.map(toRunEvent) }
}

type RunChange = Effect.Effect<void, ReadError | RunRefused>

const runHandlers = ({ runs }: AdminSources, { audited }: Activity) => {
  const store: Effect.Effect<DurableRuns, AdminProblem<"NoStore">> = runs === undefined
    ? Effect.fail(problem("NoStore", "This gateway has no store, and so no runs."))
    : Effect.succeed(runs)

  const timeline = (id: string) =>
    Effect.flatMap(store, (runs) =>
      Effect.mapBoth(runs.timeline(id), { onSuccess: toTimeline, onFailure: fromReadError })
    )

  const change = (id: string, type: string, verb: string, work: (runs: DurableRuns) => RunChange) => {
    const action = { type, pool: null, did: `${verb} run ${JSON.stringify(id)}` }
    const changed = Effect.flatMap(store, (runs) => audited(action, Effect.mapError(work(runs), fromWriteError)))
    return Effect.andThen(changed, timeline(id))
  }

  return HttpApiBuilder.group(AdminApi, "runs", (handlers) =>
    handlers.handleAll({
      list: ({ query }) =>
        runs === undefined
          ? Effect.succeed({ runs: [], next: null })
          : Effect.mapBoth(runs.list(query), {
              onSuccess: (page) => ({ runs: page.runs.map(toRun), next: page.next ?? null }),
              onFailure: fromStoreError
            }),
      timeline: ({ query }) => timeline(query.id),
      retry: ({ query: { id } }) => change(id, "RunRetried", "retried", (runs) => runs.retry(id)),
      cancel: ({ query: { id, reason = "An operator cancelled it." } }) =>
        change(id, "RunCancelled", "cancelled", (runs) => runs.cancel(id, reason))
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
      runHandlers(sources, activity)
    ]),
    Layer.provide([queryValidation, HttpServer.layerServices])
  )
