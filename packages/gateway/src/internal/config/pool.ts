/** A pool under the `pools` key. */
import { SettingsSchema as Field } from "@seawall/core/config"
import * as Predicate from "effect/Predicate"
import * as Schema from "effect/Schema"
import { METHODS } from "node:http"
import { isIP } from "node:net"
import type {
  CacheConfig,
  CoalesceConfig,
  FailureCode,
  FallbackConfig,
  HealthCheckConfig,
  PoolConfig,
  TargetConfig,
  UpstreamTlsConfig
} from "../../GatewayConfig.ts"
import { isTraceHeader } from "../http/traceHeaders.ts"
import {
  file,
  headers,
  headerToken,
  httpUrl,
  listOf,
  optional,
  rejectPattern,
  text,
  textMatching,
  textWhere
} from "./fields.ts"

const MIB = 1024 * 1024

export const cacheDefaults = { maxSize: 10_000, maxBytes: 64 * MIB, maxBodyBytes: MIB } as const

const ignorableHeader = headerToken.check(
  // A pattern such as `x-datadog-*` is harmless, because trace headers are always ignored.
  Schema.makeFilter((name) => isTraceHeader(name.toLowerCase()) || rejectPattern(name)),
  Schema.makeFilter(
    (name) => !/^(authorization|host)$/i.test(name) || "cannot be ignored, because it says whose answer is wanted"
  )
)

const coalesceFields: Field.FieldsOf<CoalesceConfig> = {
  maxBodyBytes: optional(Field.size(0, 2 ** 30), cacheDefaults.maxBodyBytes),
  ignoreHeaders: optional(listOf(ignorableHeader, "a list of header names"), [])
}

const cache = Field.struct<CacheConfig>({
  ...coalesceFields,
  maxSize: optional(Field.count(1, 5_000_000), cacheDefaults.maxSize),
  maxBytes: optional(Field.size(1), cacheDefaults.maxBytes),
  eviction: optional(Field.oneOf("lru", "lfu", "fifo"), "lru"),
  ttl: optional(Field.duration, "0s"),
  staleWhileRevalidate: optional(Field.duration, "0s"),
  staleIfError: optional(Field.duration, "0s")
})

const coalesce: Schema.Codec<boolean | CoalesceConfig> = Schema.Union([Field.flag, Field.struct(coalesceFields)])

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
  Field.struct<Exclude<TargetConfig, string>>({ url: targetUrl, weight: optional(Field.count(0, 1_000_000)) })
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
  path: textMatching("a path that starts with a slash, such as /health", /^\/[!-~]*$/),
  ...Field.pollFields
})

const A_METHOD = "an HTTP method in capitals, such as POST"

const method = text(A_METHOD).check(Schema.makeFilter((value) => METHODS.includes(value) || `must be ${A_METHOD}`))
const methods = listOf(method, "a list of methods")
const codes = listOf(Field.oneOf(...failureCodes), "a list of codes")
const statuses = listOf(Field.count(400, 599), "a list of statuses")

const fallback = Field.struct<FallbackConfig>(
  {
    pool: optional(text("the name of a pool")),
    status: optional(Field.count(200, 599)),
    headers: optional(headers),
    body: optional(text("text")),
    methods: optional(methods, ["GET", "HEAD", "OPTIONS"]),
    codes: optional(codes),
    statuses: optional(statuses, [])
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
    ca: optional(file),
    serverName: optional(serverName),
    cert: optional(file),
    key: optional(file)
  },
  ({ cert, key }) => cert !== undefined && key === undefined && ["key", "is required with cert"],
  ({ cert, key }) => key !== undefined && cert === undefined && ["cert", "is required with key"]
)

const { strategy, ejection } = Field.balancerFields

export const pool: Schema.Codec<PoolConfig> = Field.struct<PoolConfig>(
  {
    targets,
    ...Field.stackFields,
    required: optional(Field.flag, false),
    host: optional(host, "target"),
    tls: optional(tls),
    balancer: optional(Field.struct<NonNullable<PoolConfig["balancer"]>>({ strategy, ejection })),
    healthCheck: optional(healthCheck),
    cache: optional(cache),
    coalesce: optional(coalesce, false),
    fallback: optional(fallback),
    idleTimeout: optional(Field.positiveDuration, "60s"),
    maxReplayBytes: optional(Field.size(0), 2 ** 20)
  },
  Field.stackRule,
  ({ tls, targets }) =>
    tls !== undefined &&
    !targets.some((item) => urlOf(item).protocol === "https:") && ["tls", "has no effect without an https:// target"]
)
