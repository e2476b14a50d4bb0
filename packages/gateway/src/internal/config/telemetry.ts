/** The `accessLog` and `tracing` keys. */
import { SettingsSchema as Field } from "@seawall/core/config"
import * as Schema from "effect/Schema"
import type { Config, TracingConfig } from "../../GatewayConfig.ts"
import { headers, httpUrl, optional } from "./fields.ts"

const url = httpUrl(
  "http://127.0.0.1:4318",
  ({ username, password }) => username + password === "" || "must not hold a user name or a password; use headers"
)

export const tracing: Schema.Codec<TracingConfig> = Field.struct<TracingConfig>({
  url,
  headers: optional(headers),
  serviceName: optional(Schema.NonEmptyString.annotate({ expected: "a name" }), "seawall"),
  sampleRatio: optional(Field.fraction({ zero: true, one: true }), 1),
  encoding: optional(Field.oneOf("protobuf", "json"), "protobuf")
})

// Excludes words such as `no` and `0`, which must be read as flags and not as file names.
const logPath = Schema.String.check(Schema.isPattern(/^(?!\s*(?:true|false|yes|no|on|off|0|1|)\s*$)/i))

export const accessLog: Schema.Codec<boolean | string> = Schema.Union([Field.flag, logPath]).annotate({
  expected: "true, false, stdout, stderr or the path of a file"
})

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
