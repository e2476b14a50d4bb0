/** The `accessLog` and `tracing` keys. */
import { SettingsSchema as Field } from "@seawall/core/config"
import * as Schema from "effect/Schema"
import type { Config, TracingConfig } from "../../GatewayConfig.ts"
import { headers, httpUrl, optional } from "./fields.ts"

const url = httpUrl(
  "http://127.0.0.1:4318",
  ({ username, password }) => username + password === "" || "must not hold a user name or a password; use headers"
)

const tracing = Field.struct<TracingConfig>({
  url: url.annotate({ description: "The collector's OTLP/HTTP address. If it has no path, /v1/traces is added." }),
  headers: optional(headers, "Headers to send with each export, such as an API key."),
  serviceName: optional(
    Schema.NonEmptyString.annotate({ expected: "a name" }),
    "The service.name of the spans. It overrides OTEL_SERVICE_NAME.",
    "seawall"
  ),
  sampleRatio: optional(
    Field.fraction({ zero: true, one: true }),
    "The fraction of new traces that are sampled. A caller's own decision is followed.",
    1
  ),
  encoding: optional(Field.oneOf("protobuf", "json"), "How spans are encoded.", "protobuf")
})

// Excludes words such as `no` and `0`, which must be read as flags and not as file names.
const logPath = Schema.String.check(Schema.isPattern(/^(?!\s*(?:true|false|yes|no|on|off|0|1|)\s*$)/i))

export const telemetryFields: Field.FieldsOf<Pick<Config, "accessLog" | "tracing">> = {
  accessLog: optional<boolean | string>(
    Schema.Union([Field.flag, logPath]).annotate({ expected: "true, false, stdout, stderr or the path of a file" }),
    "Writes a line of JSON for each request: true or stdout, stderr, or the path of a file.",
    false
  ),
  tracing: optional(tracing, "Exports a span for each request by OTLP.")
}

const standardStreams = new Map<unknown, 1 | 2>([
  [true, 1],
  ["stdout", 1],
  ["/dev/stdout", 1],
  ["stderr", 2],
  ["/dev/stderr", 2]
])

/** The descriptor of the standard stream that `accessLog` names, if any. Its path cannot always be opened. */
export const standardStream = (accessLog: Config["accessLog"]): 1 | 2 | undefined => standardStreams.get(accessLog)

export const isLogFile = (accessLog: Config["accessLog"]): accessLog is string =>
  typeof accessLog === "string" && !standardStreams.has(accessLog)
