import { SettingsSchema as Field } from "@seawall/core/config"
import * as Schema from "effect/Schema"
import { optionalField } from "./optionalField.ts"
import { headers } from "./pool.ts"

export interface TracingConfig {
  /** The collector's OTLP/HTTP address. If it has no path, `/v1/traces` is added. */
  readonly url: string
  /** Sent with each export, as for an API key. */
  readonly headers?: Readonly<Record<string, string>> | undefined
  /** The default is `OTEL_SERVICE_NAME`, or else `seawall`. */
  readonly serviceName?: string | undefined
  /** The share of new traces that are kept. A caller's own decision is followed. The default is 1. */
  readonly sampleRatio?: number | undefined
  /** The default is `protobuf`. */
  readonly encoding?: "protobuf" | "json" | undefined
}

/** The top-level keys for what the gateway says of each request. */
export interface ObservingConfig {
  /** Writes a line of JSON for each request: `true` or `stdout`, `stderr`, or the path of a file. The default is false. */
  readonly accessLog?: boolean | string | undefined
  /** Exports a span for each request by OTLP. By default spans go to the application's tracer, if it has one. */
  readonly tracing?: TracingConfig | undefined
}

// These messages leave the value out, because a URL or a header can hold a secret.
const url = Schema.String.annotate({
  expected: "a URL such as http://127.0.0.1:4318",
  description: "The collector's OTLP/HTTP address. If it has no path, /v1/traces is added."
}).check(
  Schema.makeFilter((value) => {
    const parsed = /^https?:\/\//i.test(value) ? URL.parse(value) : null
    if (parsed === null) return "must be a URL that starts with http:// or https://, such as http://127.0.0.1:4318"
    return parsed.username + parsed.password === "" || "must not hold a user name or a password; use headers"
  })
)

const tracing = Field.struct<TracingConfig>({
  url,
  headers: optionalField(headers, "Sent with each export, as for an API key."),
  serviceName: optionalField(
    Schema.NonEmptyString.annotate({ expected: "a name" }),
    "The service.name of the spans. It overrides OTEL_SERVICE_NAME.",
    "seawall"
  ),
  sampleRatio: optionalField(
    Field.fraction({ zero: true, one: true }),
    "The share of new traces that are kept. A caller's own decision is followed.",
    1
  ),
  encoding: optionalField(Field.oneOf("protobuf", "json"), "How spans are sent.", "protobuf")
})

// In a file, `no` and `0` would otherwise be taken for the names of files.
const logPath = Schema.String.check(Schema.isPattern(/^(?!\s*(?:true|false|yes|no|on|off|0|1|)\s*$)/i))

export const observingFields: Field.FieldsOf<ObservingConfig> = {
  accessLog: optionalField<boolean | string>(
    Schema.Union([Field.flag, logPath]).annotate({ expected: "true, false, stdout, stderr or the path of a file" }),
    "Writes a line of JSON for each request: true or stdout, stderr, or the path of a file.",
    false
  ),
  tracing: optionalField(tracing, "Exports a span for each request by OTLP.")
}
