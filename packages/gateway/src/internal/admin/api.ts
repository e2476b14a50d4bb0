/**
 * The admin API's endpoints, and their OpenAPI document. No request has a body. A pool's name and a run's id go in the
 * query, because either may be any text, and clients normalize `..` out of a path.
 */
import { Health } from "@seawall/core"
import * as HttpApi from "effect/http-api/HttpApi"
import * as HttpApiEndpoint from "effect/http-api/HttpApiEndpoint"
import * as HttpApiGroup from "effect/http-api/HttpApiGroup"
import * as HttpApiMiddleware from "effect/http-api/HttpApiMiddleware"
import * as HttpApiSchema from "effect/http-api/HttpApiSchema"
import * as OpenApi from "effect/http-api/OpenApi"
import * as Record from "effect/Record"
import * as Schema from "effect/Schema"
import * as SchemaTransformation from "effect/SchemaTransformation"
import { problems } from "./problems.ts"
import { Events, Pool, Pools, ReloadReport, Runs, RunStatus, Status, Timeline, Traffic } from "./schemas.ts"

/** Turns an invalid query into a 400, and declares the errors that any request can get. */
export class QueryValidation extends HttpApiMiddleware.Service<QueryValidation>()("seawall/admin/Checked", {
  error: problems("BadRequest", "Unauthorized", "CrossSiteRequest", "HostNotAllowed", "InternalError")
}) {}

const summary = (text: string) => OpenApi.annotations({ summary: text })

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

const probe = <const Name extends string>(name: Name, text: string) =>
  HttpApiEndpoint.get(name, `/health/${name}`, {
    success: Health.Report,
    error: Health.Report.pipe(HttpApiSchema.status(503))
  }).annotateMerge(summary(text))

/** These endpoints are only described here. Plain routes serve them. */
const monitoring = HttpApiGroup.make("monitoring").add(
  probe("live", "Whether the process should be left running"),
  probe("ready", "Whether the gateway should be sent requests"),
  probe("startup", "Whether it has finished starting"),
  HttpApiEndpoint.get("metrics", "/metrics", {
    success: Schema.String.pipe(HttpApiSchema.asText()),
    error: problems("Unauthorized")
  }).annotateMerge(summary("Metrics, in Prometheus's text format"))
)

const described = AdminApi.add(monitoring).annotateMerge(
  OpenApi.annotations({
    title: "Seawall admin API",
    version: "1",
    description: "Watches and drives one gateway. Times are milliseconds since the Unix epoch.",
    // Relative to the document, so that it also works behind a proxy that adds a prefix.
    servers: [{ url: "." }]
  })
)

/** The method of each path that the document describes. */
export const methodByPath: ReadonlyMap<string, string> = new Map(
  Object.values(described.groups)
    .flatMap((group) => Object.values<{ readonly path: string; readonly method: string }>(group.endpoints))
    .map(({ path, method }) => [path, method])
)

/** The OpenAPI document, as JSON. The token is checked outside `HttpApi`, so its security scheme is added here. */
export const makeOpenApi = (): string => {
  const spec = OpenApi.fromApi(described)
  const secure = (operation: object | undefined) => operation && { ...operation, security: [{ token: [] }] }
  const paths = Record.map(spec.paths, (item, path) =>
    path.startsWith("/health/") ? item : { get: secure(item.get), post: secure(item.post) }
  )
  const token = { type: "http", scheme: "bearer", description: "admin.token. It is not asked for where none is set." }
  const document = { ...spec, paths, components: { ...spec.components, securitySchemes: { token } } }
  // Later releases may add fields to any response, so a generated client must allow unknown fields.
  return JSON.stringify(document, (key, value) =>
    key === "additionalProperties" && value === false ? undefined : value
  )
}
