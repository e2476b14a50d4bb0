import type { Balancer, DurationInput, Policy, ResilienceError, ResultCache } from "@seawall/core"
import { SettingsSchema as Field } from "@seawall/core/config"
import * as Predicate from "effect/Predicate"
import * as Schema from "effect/Schema"
import { METHODS, validateHeaderName, validateHeaderValue } from "node:http"

/** An upstream's URL, alone or with its share of the requests. The URL may have a path, which is put before each request's. */
export type TargetConfig = string | { readonly url: string; readonly weight?: number | undefined }

export interface HealthCheckConfig extends NonNullable<Balancer.Settings["healthCheck"]> {
  /** What to GET from each target. A 2xx or 3xx answer passes. */
  readonly path: string
}

export interface CacheConfig extends ResultCache.Lifetime, Pick<ResultCache.Settings, "eviction"> {
  /** How many answers are kept. The default is 10,000. */
  readonly maxSize?: number | undefined
  /** The most that they may take together. The default is 64 MiB. */
  readonly maxBytes?: number | undefined
  /** The largest body that is kept. The default is 1 MiB. */
  readonly maxBodyBytes?: number | undefined
}

export type CoalesceConfig = Pick<CacheConfig, "maxBodyBytes">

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

/** A group of interchangeable upstreams, with the same policy keys as a stack in code. */
export interface PoolConfig extends Policy.Settings {
  readonly targets: ReadonlyArray<TargetConfig>
  /** How a target is picked, and when one is ejected. The default is round robin, with no ejection. */
  readonly balancer?: Omit<Balancer.Settings, "healthCheck"> | undefined
  readonly healthCheck?: HealthCheckConfig | undefined
  readonly cache?: CacheConfig | undefined
  /** Sends identical GET requests that overlap to the upstream once. `cache` does that too. */
  readonly coalesce?: boolean | CoalesceConfig | undefined
  readonly fallback?: FallbackConfig | undefined
  /** How long a response's body may stand still, whichever side is the cause. The default is 60 seconds. */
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
  path: text(A_PATH).check(Schema.isPattern(/^\/[!-~]*$/, { expected: A_PATH })),
  ...Field.pollFields
})

const maxBodyBytes = Schema.optional(Field.count(0, 2 ** 30))

const cache = Field.struct<CacheConfig>({
  maxSize: Schema.optional(Field.count(1, 5_000_000)),
  maxBytes: Schema.optional(Field.count(1)),
  maxBodyBytes,
  eviction: Schema.optional(Field.oneOf("lru", "lfu", "fifo")),
  ttl: Schema.optional(Field.duration),
  staleWhileRevalidate: Schema.optional(Field.duration),
  staleIfError: Schema.optional(Field.duration)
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

const headers = Schema.Record(Schema.String, text("text"))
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
    pool: Schema.optional(text("the name of a pool")),
    status: Schema.optional(Field.count(200, 599)),
    headers: Schema.optional(headers),
    body: Schema.optional(text("text")),
    methods: Schema.optional(listOf(method, "a list of methods")),
    codes: Schema.optional(listOf(Field.oneOf(...failureCodes), "a list of codes")),
    statuses: Schema.optional(listOf(Field.count(400, 599), "a list of statuses"))
  },
  ({ pool, status, headers, body, methods }) =>
    status === undefined &&
    (pool === undefined || (headers ?? body ?? methods) !== undefined) && ["status", "is required for a fixed answer"]
)

const { strategy, ejection } = Field.balancerFields

export const pool: Schema.Codec<PoolConfig> = Field.struct<PoolConfig>(
  {
    targets,
    ...Field.stackFields,
    balancer: Schema.optional(Field.struct<NonNullable<PoolConfig["balancer"]>>({ strategy, ejection })),
    healthCheck: Schema.optional(healthCheck),
    cache: Schema.optional(cache),
    coalesce: Schema.optional(Schema.Union([Field.flag, Field.struct<CoalesceConfig>({ maxBodyBytes })])),
    fallback: Schema.optional(fallback),
    idleTimeout: Schema.optional(Field.positiveDuration),
    maxReplayBytes: Schema.optional(Field.count(0))
  },
  Field.stackRule
)
