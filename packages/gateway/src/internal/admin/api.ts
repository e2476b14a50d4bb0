/**
 * The admin API. A pool's name and a run's id go in the query, because either may be any text, and clients
 * normalize `..` out of a path. No request has a body.
 */
import { Health } from "@seawall/core"
import * as HttpApi from "effect/http-api/HttpApi"
import * as HttpApiEndpoint from "effect/http-api/HttpApiEndpoint"
import * as HttpApiGroup from "effect/http-api/HttpApiGroup"
import * as HttpApiMiddleware from "effect/http-api/HttpApiMiddleware"
import * as OpenApi from "effect/http-api/OpenApi"
import * as Schema from "effect/Schema"
import * as SchemaTransformation from "effect/SchemaTransformation"
import { problems } from "./problems.ts"
import { Events, Pool, Pools, ReloadReport, Runs, RunStatus, Status, Timeline, Traffic } from "./schemas.ts"

/** Turns an invalid query into a 400, and declares the errors that any request can get. */
export class QueryValidation extends HttpApiMiddleware.Service<QueryValidation>()("seawall/admin/Checked", {
  error: problems("BadRequest", "Unauthorized", "CrossSiteRequest", "HostNotAllowed", "InternalError")
}) {}

export const summary = (text: string): ReturnType<typeof OpenApi.annotations> => OpenApi.annotations({ summary: text })

/** An optional query parameter. The description is on its string form, which is what the OpenAPI document shows. */
const wholeNumber = (description: string, minimum = 0, maximum?: number) => {
  const expected = maximum === undefined ? "a whole number" : `a whole number from ${minimum} to ${maximum}`
  return Schema.String.annotate({ description })
    .check(Schema.isPattern(/^\d{1,15}$/, { expected }))
    .pipe(
      Schema.decodeTo(
        Schema.Number.check(Schema.isBetween({ minimum, maximum: maximum ?? Number.MAX_SAFE_INTEGER }, { expected })),
        SchemaTransformation.numberFromString
      ),
      Schema.optionalKey
    )
}

const gateway = HttpApiGroup.make("gateway").add(
  HttpApiEndpoint.get("status", "/api/status", { success: Status }).annotateMerge(summary("The gateway as a whole")),
  HttpApiEndpoint.get("health", "/api/health", { success: Health.Report }).annotateMerge(
    summary("The health report that the probes give, but always with 200")
  ),
  HttpApiEndpoint.get("traffic", "/api/traffic", {
    query: { after: wholeNumber("The `until` of an earlier answer, to get only the seconds that follow it.") },
    success: Traffic
  }).annotateMerge(summary("Requests, errors and latency for each second of the last five minutes")),
  HttpApiEndpoint.get("events", "/api/events", {
    query: { after: wholeNumber("The `cursor` of an earlier answer, to get only what has changed since.") },
    success: Events
  }).annotateMerge(summary("Recent events, with repeats folded")),
  HttpApiEndpoint.post("reload", "/api/reload", {
    success: ReloadReport,
    error: problems("ReloadFailed", "NoFile")
  }).annotateMerge(summary("Read the file again. If it is bad, the old settings stay"))
)

const breakerOptions = {
  query: { pool: Schema.String.annotate({ description: "The name of the pool." }) },
  success: Pool,
  error: problems("PoolNotFound", "NoBreaker")
}

const pools = HttpApiGroup.make("pools").add(
  HttpApiEndpoint.get("list", "/api/pools", { success: Pools }).annotateMerge(
    summary("Every pool, with its targets and policies")
  ),
  HttpApiEndpoint.post("forceOpen", "/api/breaker/force-open", breakerOptions).annotateMerge(
    summary("Refuse every request to a pool, until its breaker is reset")
  ),
  HttpApiEndpoint.post("forceClosed", "/api/breaker/force-closed", breakerOptions).annotateMerge(
    summary("Let every request through to a pool, whatever fails, until its breaker is reset")
  ),
  HttpApiEndpoint.post("reset", "/api/breaker/reset", breakerOptions).annotateMerge(
    summary("Close a pool's breaker, forget its recent calls, and let it work by itself again")
  )
)

const id = Schema.String.annotate({ description: "The id of the run." })
const readErrors = ["NoStore", "StoreUnavailable", "RunNotFound", "RunDamaged"] as const

const runs = HttpApiGroup.make("runs").add(
  HttpApiEndpoint.get("list", "/api/runs", {
    query: {
      status: Schema.optionalKey(RunStatus.annotate({ description: "Only the runs with this status." })),
      kernel: Schema.optionalKey(Schema.String.annotate({ description: "Only the runs of this kernel." })),
      limit: wholeNumber("The most runs to give, from 1 to 1,000. The default is 100.", 1, 1000),
      cursor: Schema.optionalKey(Schema.String.annotate({ description: "The `next` of the page before." }))
    },
    success: Runs,
    error: problems("StoreUnavailable")
  }).annotateMerge(summary("One page of runs, the latest first. With no store there are none")),
  HttpApiEndpoint.get("timeline", "/api/runs/timeline", {
    query: { id },
    success: Timeline,
    error: problems(...readErrors)
  }).annotateMerge(summary("A run with its whole history")),
  HttpApiEndpoint.post("retry", "/api/runs/retry", {
    query: { id },
    success: Timeline,
    error: problems(...readErrors, "RunRefused")
  }).annotateMerge(summary("Try a failed run again")),
  HttpApiEndpoint.post("cancel", "/api/runs/cancel", {
    query: {
      id,
      reason: Schema.optionalKey(
        Schema.String.annotate({ description: "Why, for the run's history." }).check(Schema.isMaxLength(500))
      )
    },
    success: Timeline,
    error: problems(...readErrors, "RunRefused")
  }).annotateMerge(summary("End a run for good"))
)

export const AdminApi = HttpApi.make("seawall-admin")
  .add(gateway, pools, runs)
  .middleware(QueryValidation)
  // Reject unknown parameters: ignoring a misspelt filter would return the wrong runs with no sign of an error.
  .annotate(HttpApi.QueryParseOptions, { errors: "all", onExcessProperty: "error" })
