/** The admin port's OpenAPI document. */
import { Health } from "@seawall/core"
import * as HttpApiEndpoint from "effect/http-api/HttpApiEndpoint"
import * as HttpApiGroup from "effect/http-api/HttpApiGroup"
import * as HttpApiSchema from "effect/http-api/HttpApiSchema"
import * as OpenApi from "effect/http-api/OpenApi"
import * as Record from "effect/Record"
import * as Schema from "effect/Schema"
import { AdminApi, summary } from "./api.ts"
import { problems } from "./problems.ts"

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
