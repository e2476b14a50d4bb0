import { Health } from "@seawall/core"
import * as HttpApiEndpoint from "effect/http-api/HttpApiEndpoint"
import * as HttpApiGroup from "effect/http-api/HttpApiGroup"
import * as HttpApiSchema from "effect/http-api/HttpApiSchema"
import * as OpenApi from "effect/http-api/OpenApi"
import * as Record from "effect/Record"
import * as Schema from "effect/Schema"
import { AdminApi } from "./api.ts"
import { problems } from "./problems.ts"

const probe = <const Name extends string>(name: Name, summary: string) =>
  HttpApiEndpoint.get(name, `/health/${name}`, {
    success: Health.Report,
    error: Health.Report.pipe(HttpApiSchema.status(503))
  }).annotateMerge(OpenApi.annotations({ summary }))

/** These are described here, and served by routes of their own. */
const monitoring = HttpApiGroup.make("monitoring").add(
  probe("live", "Whether the process should be left running"),
  probe("ready", "Whether the gateway should be sent requests"),
  probe("startup", "Whether it has finished starting"),
  HttpApiEndpoint.get("metrics", "/metrics", {
    success: Schema.String.pipe(HttpApiSchema.asText()),
    error: problems("Unauthorized")
  }).annotateMerge(OpenApi.annotations({ summary: "Metrics, in Prometheus's text format" }))
)

const described = AdminApi.add(monitoring).annotateMerge(
  OpenApi.annotations({
    title: "Seawall admin API",
    version: "1",
    description: "Watches and drives one gateway. Times are milliseconds since the Unix epoch.",
    // Relative to the document, so that it holds behind a proxy that adds a prefix.
    servers: [{ url: "." }]
  })
)

/** The method of each path that the document describes. */
export const methods: ReadonlyMap<string, string> = new Map(
  Object.values(described.groups)
    .flatMap((group) => Object.values<{ readonly path: string; readonly method: string }>(group.endpoints))
    .map(({ path, method }) => [path, method])
)

/** The OpenAPI document, as JSON. The guard checks the token before any route is reached, so its scheme is added here. */
export const makeOpenApi = (): string => {
  const spec = OpenApi.fromApi(described)
  const secure = (operation: object | undefined) => operation && { ...operation, security: [{ token: [] }] }
  const paths = Record.map(spec.paths, (item, path) =>
    path.startsWith("/health/") ? item : { get: secure(item.get), post: secure(item.post) }
  )
  const token = { type: "http", scheme: "bearer", description: "admin.token. It is not asked for where none is set." }
  const document = { ...spec, paths, components: { ...spec.components, securitySchemes: { token } } }
  // Later releases may add members to any answer, which a client that was generated from this must allow.
  return JSON.stringify(document, (key, value) =>
    key === "additionalProperties" && value === false ? undefined : value
  )
}
