/** The `cache` and `coalesce` keys of a pool. */
import { SettingsSchema as Field } from "@seawall/core/config"
import * as Schema from "effect/Schema"
import type { CacheConfig, CoalesceConfig, PoolConfig } from "../../GatewayConfig.ts"
import { isTraceHeader } from "../http/traceHeaders.ts"
import { headerToken, listOf, optional, rejectPattern } from "./fields.ts"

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
  maxBodyBytes: optional(Field.size(0, 2 ** 30), "The largest body to coalesce or cache.", cacheDefaults.maxBodyBytes),
  ignoreHeaders: optional(
    listOf(ignorableHeader, "a list of header names"),
    "Request headers that a response does not depend on, unless its Vary names them. x-forwarded-for stands for the client's address.",
    []
  )
}

const cache = Field.struct<CacheConfig>({
  ...coalesceFields,
  maxSize: optional(Field.count(1, 5_000_000), "How many responses are cached.", cacheDefaults.maxSize),
  maxBytes: optional(Field.size(1), "The largest total size of the cached responses.", cacheDefaults.maxBytes),
  eviction: optional(Field.oneOf("lru", "lfu", "fifo"), "Which response is evicted when the cache is full.", "lru"),
  ttl: optional(
    Field.duration,
    "How long to cache a response that states no lifetime. It is cached for each client address, unless ignoreHeaders has x-forwarded-for.",
    "0s"
  ),
  staleWhileRevalidate: optional(
    Field.duration,
    "How long a stale response is served while a new one is fetched, unless the response sets or forbids that.",
    "0s"
  ),
  staleIfError: optional(
    Field.duration,
    "How long a stale response is served when the upstream fails, unless the response sets or forbids that.",
    "0s"
  )
})

export const cacheFields: Field.FieldsOf<Pick<PoolConfig, "cache" | "coalesce">> = {
  cache: optional(cache, "Caches responses for as long as they allow a shared cache to."),
  coalesce: optional<boolean | CoalesceConfig>(
    Schema.Union([Field.flag, Field.struct<CoalesceConfig>(coalesceFields)]),
    "Sends identical, concurrent GET requests upstream once. Clients at different addresses get the same response only if it is public or has a lifetime, or if ignoreHeaders has x-forwarded-for.",
    false
  )
}
