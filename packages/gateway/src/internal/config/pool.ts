/** A pool under the `pools` key. */
import { SettingsSchema as Field } from "@seawall/core/config"
import * as Predicate from "effect/Predicate"
import * as Schema from "effect/Schema"
import { METHODS } from "node:http"
import { isIP } from "node:net"
import type {
  FailureCode,
  FallbackConfig,
  HealthCheckConfig,
  PoolConfig,
  TargetConfig,
  UpstreamTlsConfig
} from "../../GatewayConfig.ts"
import { cacheFields } from "./cache.ts"
import { file, headers, httpUrl, listOf, optional, text, textMatching, textWhere } from "./fields.ts"

/** A pool's `deadline` if it sets none, in milliseconds. */
export const DEFAULT_DEADLINE = 30_000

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

const targetUrl = httpUrl("http://127.0.0.1:9001", ({ username, password, search, hash }) => {
  if (username + password !== "") return "must not hold a user name or a password"
  return search + hash === "" || "must not have a query or a fragment"
})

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

const healthCheck = Field.struct<HealthCheckConfig>({
  path: textMatching("a path that starts with a slash, such as /health", /^\/[!-~]*$/).annotate({
    description: "The path to GET from each target. A 2xx or 3xx response passes."
  }),
  ...Field.pollFields
})

const A_METHOD = "an HTTP method in capitals, such as POST"

const method = text(A_METHOD).check(Schema.makeFilter((value) => METHODS.includes(value) || `must be ${A_METHOD}`))
const methods = listOf(method, "a list of methods")
const codes = listOf(Field.oneOf(...failureCodes), "a list of codes")
const statuses = listOf(Field.count(400, 599), "a list of statuses")

const fallback = Field.struct<FallbackConfig>(
  {
    pool: optional(text("the name of a pool"), "The backup pool, which gets a request if it is safe to send again."),
    status: optional(Field.count(200, 599), "The status of a fixed response."),
    headers: optional(headers, "The headers of the fixed response."),
    body: optional(text("text"), "The body of the fixed response."),
    methods: optional(methods, "The methods that get the fixed response.", ["GET", "HEAD", "OPTIONS"]),
    codes: optional(codes, "The gateway's errors that trigger the fallback. Default: all but RateLimited."),
    statuses: optional(statuses, "The upstream's statuses that trigger the fallback.", [])
  },
  ({ pool, status, headers, body, methods }) =>
    status === undefined &&
    (pool === undefined || (headers ?? body ?? methods) !== undefined) && ["status", "is required for a fixed answer"]
)

const host = textMatching(
  "target, preserve, or a host such as api.example.com",
  /^(?:[\w.-]+|\[[\da-fA-F:.]+\])(?::\d{1,5})?$/
)

const serverName = textWhere(
  "a host name such as api.example.com, with no port",
  (name) => /^[\w.-]+$/.test(name) && isIP(name) === 0
)

const tls = Field.struct<UpstreamTlsConfig>(
  {
    ca: optional(file, "The PEM file of the certificate authorities to trust. Default: Node's own."),
    serverName: optional(serverName, "The name to send (SNI) and to check. Default: the host of each target's URL."),
    cert: optional(file, "The PEM file of a client certificate, followed by any intermediates."),
    key: optional(file, "The PEM file of the client certificate's private key, with no passphrase.")
  },
  ({ cert, key }) => cert !== undefined && key === undefined && ["key", "is required with cert"],
  ({ cert, key }) => key !== undefined && cert === undefined && ["cert", "is required with key"]
)

const { strategy, ejection } = Field.balancerFields

export const pool: Schema.Codec<PoolConfig> = Field.struct<PoolConfig>(
  {
    targets: targets.annotate({ description: "The upstreams' URLs, each alone or as { url, weight }." }),
    ...Field.stackFields,
    required: optional(Field.flag, "Makes the gateway unready while this pool is unhealthy.", false),
    host: optional(host, "The Host to send: target for the target's, preserve for the client's, or a name.", "target"),
    tls: optional(tls, "How the certificates of https targets are checked, and the client certificate to send."),
    balancer: optional(
      Field.struct<NonNullable<PoolConfig["balancer"]>>({ strategy, ejection }),
      "How a target is picked, and when one is ejected. Default: round robin, with no ejection."
    ),
    healthCheck: optional(healthCheck, "Polls each target, and sends no requests to one that fails."),
    ...cacheFields,
    fallback: optional(fallback, "Another pool, or a fixed response, for when this pool fails."),
    idleTimeout: optional(Field.positiveDuration, "How long a response body or a WebSocket may be idle.", "60s"),
    maxReplayBytes: optional(Field.size(0), "The largest request body that is buffered for another attempt.", 2 ** 20)
  },
  Field.stackRule,
  ({ tls, targets }) =>
    tls !== undefined &&
    !targets.some((item) => urlOf(item).protocol === "https:") && ["tls", "has no effect without an https:// target"]
)
