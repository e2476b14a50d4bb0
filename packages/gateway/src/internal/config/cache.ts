import type { ResultCache } from "@seawall/core"
import { SettingsSchema as Field } from "@seawall/core/config"
import * as Schema from "effect/Schema"
import { isTraceHeader } from "../cache/traceHeaders.ts"
import { headerToken, refusePattern } from "./headerName.ts"
import { optionalField } from "./optionalField.ts"

export interface CoalesceConfig {
  /** The largest body that is shared or kept. The default is 1 MiB. */
  readonly maxBodyBytes?: number | undefined
  /** Request headers that answers do not depend on unless `Vary` says so. `x-forwarded-for` stands for the client's address. */
  readonly ignoreHeaders?: ReadonlyArray<string> | undefined
}

export interface CacheConfig extends CoalesceConfig, ResultCache.Lifetime, Pick<ResultCache.Settings, "eviction"> {
  /** How many answers are kept. The default is 10,000. */
  readonly maxSize?: number | undefined
  /** The most that they may take together. The default is 64 MiB. */
  readonly maxBytes?: number | undefined
}

/** The keys of a pool that give one answer to several requests. */
export interface SharingConfig {
  readonly cache?: CacheConfig | undefined
  /**
   * Sends identical GET requests that overlap to the upstream once. `cache` does that too. Clients at different addresses
   * share only an answer that is `public` or has a lifetime, unless `ignoreHeaders` has `x-forwarded-for`.
   */
  readonly coalesce?: boolean | CoalesceConfig | undefined
}

const MIB = 1024 * 1024

export const sharingDefaults = { maxSize: 10_000, maxBytes: 64 * MIB, maxBodyBytes: MIB } as const

const ignorable = headerToken.check(
  // `x-datadog-*` does what it says, because those headers are ignored in any case.
  Schema.makeFilter((name) => isTraceHeader(name.toLowerCase()) || refusePattern(name)),
  Schema.makeFilter(
    (name) => !/^(authorization|host)$/i.test(name) || "cannot be ignored, because it says whose answer is wanted"
  )
)

const common: Field.FieldsOf<CoalesceConfig> = {
  maxBodyBytes: optionalField(
    Field.size(0, 2 ** 30),
    "The largest body that is shared or kept.",
    sharingDefaults.maxBodyBytes
  ),
  ignoreHeaders: optionalField(
    Schema.Array(ignorable).annotate({ expected: "a list of header names" }),
    "Request headers that answers do not depend on unless Vary says so. x-forwarded-for stands for the client's address.",
    []
  )
}

const cache = Field.struct<CacheConfig>({
  ...common,
  maxSize: optionalField(Field.count(1, 5_000_000), "How many answers are kept.", sharingDefaults.maxSize),
  maxBytes: optionalField(Field.size(1), "The most that the answers may take together.", sharingDefaults.maxBytes),
  eviction: optionalField(Field.oneOf("lru", "lfu", "fifo"), "Which answer makes room for a new one.", "lru"),
  ttl: optionalField(
    Field.duration,
    "How long to keep an answer that does not say. It is kept for each client address, unless ignoreHeaders has x-forwarded-for.",
    "0s"
  ),
  staleWhileRevalidate: optionalField(
    Field.duration,
    "How long a stale answer is served while a new one is fetched, if it neither states nor forbids that.",
    "0s"
  ),
  staleIfError: optionalField(
    Field.duration,
    "How long a stale answer stands in for a failure, if it neither states nor forbids that.",
    "0s"
  )
})

export const sharingFields: Field.FieldsOf<SharingConfig> = {
  cache: optionalField(cache, "Keeps answers for as long as they allow a shared cache to."),
  coalesce: optionalField<boolean | CoalesceConfig>(
    Schema.Union([Field.flag, Field.struct<CoalesceConfig>(common)]),
    "Sends identical GET requests that overlap to the upstream once. Clients at different addresses share only an answer that is public or has a lifetime, unless ignoreHeaders has x-forwarded-for.",
    false
  )
}
