import type { Balancer, DurationInput, Policy, ResilienceError } from "@seawall/core"
import { SettingsSchema as Field } from "@seawall/core/config"
import * as Predicate from "effect/Predicate"
import * as Schema from "effect/Schema"
import { METHODS, validateHeaderName, validateHeaderValue } from "node:http"
import { isIP } from "node:net"
import { optionalField } from "./optionalField.ts"
import { file } from "./listener.ts"
import { type SharingConfig, sharingFields } from "./cache.ts"

/** An upstream's URL, alone or with its share of the requests. The URL may have a path, which is put before each request's. */
export type TargetConfig = string | { readonly url: string; readonly weight?: number | undefined }

export interface HealthCheckConfig extends NonNullable<Balancer.Settings["healthCheck"]> {
  /** What to GET from each target. A 2xx or 3xx answer passes. */
  readonly path: string
}

/** The `code` of an answer that the gateway gives in place of a pool's. */
export type FailureCode = ResilienceError["_tag"] | "UpstreamFailed" | "InjectedFault"

export interface FallbackConfig {
  /** Another pool to try, if the request can safely be sent again. */
  readonly pool?: string | undefined
  /** A fixed answer, which serves when there is no `pool` or that fails too. */
  readonly status?: number | undefined
  readonly headers?: Readonly<Record<string, string>> | undefined
  readonly body?: string | undefined
  /** The methods that the fixed answer serves. The default is GET, HEAD and OPTIONS, so that no write seems to succeed. */
  readonly methods?: ReadonlyArray<string> | undefined
  /** The gateway's failures that it stands in for. The default is all but `RateLimited`. */
  readonly codes?: ReadonlyArray<FailureCode> | undefined
  /** The upstream's statuses that it stands in for. The default is none. */
  readonly statuses?: ReadonlyArray<number> | undefined
}

/** How a pool's `https` targets are checked, and what it shows them. The files are PEM, and are read again at a reload. */
export interface UpstreamTlsConfig {
  /** The path of the authorities to trust, in place of Node's own. */
  readonly ca?: string | undefined
  /** The name to ask for, and to check the certificate against. The default is the host of each target's URL. */
  readonly serverName?: string | undefined
  /** The paths of a client certificate and its key. */
  readonly cert?: string | undefined
  readonly key?: string | undefined
}

/** A group of interchangeable upstreams, with the same policy keys as a stack in code. */
export interface PoolConfig extends Policy.Settings, SharingConfig {
  readonly targets: ReadonlyArray<TargetConfig>
  /** Makes the gateway unready while this pool is unhealthy. The default is false. */
  readonly required?: boolean | undefined
  /** The `Host` that targets get: `target` for their own, which is the default, `preserve` for the client's, or a name. */
  readonly host?: "target" | "preserve" | (string & {}) | undefined
  readonly tls?: UpstreamTlsConfig | undefined
  /** How a target is picked, and when one is ejected. The default is round robin, with no ejection. */
  readonly balancer?: Omit<Balancer.Settings, "healthCheck"> | undefined
  readonly healthCheck?: HealthCheckConfig | undefined
  readonly fallback?: FallbackConfig | undefined
  /** How long a response's body or a WebSocket may stand still, whichever side is the cause. The default is 60 seconds. */
  readonly idleTimeout?: DurationInput | undefined
  /** The largest request body that is kept for a retry or a hedge. The default is 1 MiB. */
  readonly maxReplayBytes?: number | undefined
}

export const failureCodes: ReadonlyArray<FailureCode> = [
  "UpstreamFailed",
  "InjectedFault",
  "RateLimited",
  "BulkheadFull",
  "CircuitOpen",
  "Overloaded",
  "NoHealthyTarget",
  "TimedOut",
  "DeadlineExceeded"
]

const text = (expected: string): Schema.Codec<string> => Schema.String.annotate({ expected })

const listOf = <A>(item: Schema.Codec<A>, expected: string): Schema.Codec<ReadonlyArray<A>> =>
  Schema.Array(item).annotate({ expected })

// These messages leave the value out, because a URL can hold a password.
const targetUrl = text("a URL such as http://127.0.0.1:9001").check(
  Schema.makeFilter((value) => {
    const url = /^https?:\/\//i.test(value) ? URL.parse(value) : null
    if (url === null) return "must be a URL that starts with http:// or https://, such as http://127.0.0.1:9001"
    if (url.username !== "" || url.password !== "") return "must not hold a user name or a password"
    return (url.search === "" && url.hash === "") || "must not have a query or a fragment"
  })
)

export const urlOf = (target: TargetConfig): URL => new URL(Predicate.isString(target) ? target : target.url)

const target: Schema.Codec<TargetConfig> = Schema.Union([
  targetUrl,
  Field.struct<Exclude<TargetConfig, string>>({ url: targetUrl, weight: Schema.optional(Field.count(0, 1_000_000)) })
])

const targets = listOf(target, "a list of URLs").check(
  Schema.makeFilter((list) => {
    if (list.length === 0) return "must list at least one URL"
    const urls = list.map((item) => urlOf(item).href)
    return urls.flatMap((url, index) =>
      urls.indexOf(url) < index ? [{ path: [index], issue: "is listed twice; give it a weight instead" }] : []
    )
  })
)

const A_PATH = "a path that starts with a slash, such as /health"

const healthCheck = Field.struct<HealthCheckConfig>({
  path: text(A_PATH)
    .check(Schema.isPattern(/^\/[!-~]*$/, { expected: A_PATH }))
    .annotate({ description: "What to GET from each target. A 2xx or 3xx answer passes." }),
  ...Field.pollFields
})

const isValidHeader = (name: string, value: string): boolean => {
  try {
    validateHeaderName(name)
    validateHeaderValue(name, value)
    return true
  } catch {
    return false
  }
}

export const headers: Schema.Codec<Readonly<Record<string, string>>> = Schema.Record(Schema.String, text("text"))
  .annotate({ expected: "a map of header names to values" })
  .check(
    Schema.makeFilter((record) =>
      Object.entries(record)
        .filter(([name, value]) => !isValidHeader(name, value))
        .map(([name]) => ({
          path: [name],
          issue: "is not a valid HTTP header; check its name and value for odd characters"
        }))
    )
  )

const A_METHOD = "an HTTP method in capitals, such as POST"

const method = text(A_METHOD).check(Schema.makeFilter((value) => METHODS.includes(value) || `must be ${A_METHOD}`))

const fallback = Field.struct<FallbackConfig>(
  {
    pool: optionalField(text("the name of a pool"), "Another pool to try, if the request can safely be sent again."),
    status: optionalField(Field.count(200, 599), "The status of a fixed answer."),
    headers: optionalField(headers, "The headers of the fixed answer."),
    body: optionalField(text("text"), "The body of the fixed answer."),
    methods: optionalField(listOf(method, "a list of methods"), "The methods that the fixed answer serves.", [
      "GET",
      "HEAD",
      "OPTIONS"
    ]),
    codes: optionalField(
      listOf(Field.oneOf(...failureCodes), "a list of codes"),
      "The gateway's failures that it stands in for. The default is all but RateLimited."
    ),
    statuses: optionalField(
      listOf(Field.count(400, 599), "a list of statuses"),
      "The upstream's statuses that it stands in for.",
      []
    )
  },
  ({ pool, status, headers, body, methods }) =>
    status === undefined &&
    (pool === undefined || (headers ?? body ?? methods) !== undefined) && ["status", "is required for a fixed answer"]
)

const A_HOST = "target, preserve, or a host such as api.example.com"

const host = text(A_HOST).check(Schema.isPattern(/^(?:[\w.-]+|\[[\da-fA-F:.]+\])(?::\d{1,5})?$/, { expected: A_HOST }))

const A_NAME = "a host name such as api.example.com, with no port"

const serverName = text(A_NAME).check(
  Schema.makeFilter((name) => /^[\w.-]+$/.test(name) && isIP(name) === 0, { expected: A_NAME })
)

const tls = Field.struct<UpstreamTlsConfig>(
  {
    ca: optionalField(file, "The PEM file of the authorities to trust, in place of Node's own."),
    serverName: optionalField(
      serverName,
      "The name to ask for and check. The default is the host of each target's URL."
    ),
    cert: optionalField(file, "The PEM file of a client certificate, followed by any intermediates."),
    key: optionalField(file, "The PEM file of its private key, with no passphrase.")
  },
  ({ cert, key }) => cert !== undefined && key === undefined && ["key", "is required with cert"],
  ({ cert, key }) => key !== undefined && cert === undefined && ["cert", "is required with key"]
)

const { strategy, ejection } = Field.balancerFields

export const pool: Schema.Codec<PoolConfig> = Field.struct<PoolConfig>(
  {
    targets: targets.annotate({ description: "The upstreams' URLs, each alone or as { url, weight }." }),
    ...Field.stackFields,
    required: optionalField(Field.flag, "Makes the gateway unready while this pool is unhealthy.", false),
    host: optionalField(
      host,
      "The Host that targets get: target for their own, preserve for the client's, or a name.",
      "target"
    ),
    tls: optionalField(tls, "How https targets are checked, and the certificate to show them."),
    balancer: optionalField(
      Field.struct<NonNullable<PoolConfig["balancer"]>>({ strategy, ejection }),
      "How a target is picked, and when one is ejected. The default is round robin, with no ejection."
    ),
    healthCheck: optionalField(healthCheck, "Polls each target, and sends no request to one that fails."),
    ...sharingFields,
    fallback: optionalField(fallback, "Another pool, or a fixed answer, for when this pool fails."),
    idleTimeout: optionalField(
      Field.positiveDuration,
      "How long a response's body or a WebSocket may stand still.",
      "60s"
    ),
    maxReplayBytes: optionalField(
      Field.size(0),
      "The largest request body that is kept for another attempt.",
      1024 * 1024
    )
  },
  Field.stackRule,
  ({ tls, targets }) =>
    tls !== undefined &&
    !targets.some((item) => urlOf(item).protocol === "https:") && ["tls", "has no effect without an https:// target"]
)
