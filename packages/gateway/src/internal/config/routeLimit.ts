import type { RateLimiter } from "@seawall/core"
import { SettingsSchema as Field } from "@seawall/core/config"
import * as Schema from "effect/Schema"
import * as Struct from "effect/Struct"
import { headerName } from "./headerName.ts"
import { optionalField } from "./optionalField.ts"

/** A route's rate limit, with the settings of a rate limiter. */
export interface RouteLimitConfig extends Omit<RateLimiter.KeyedSettings, "maxPause"> {
  /** Who has a limit of their own: each client address, or each value of a header. By default all share one. */
  readonly key?: "address" | { readonly header: string } | undefined
  /** How many leading bits of an IPv6 address count as one client. The default is 64. */
  readonly ipv6Prefix?: number | undefined
}

export const DEFAULT_IPV6_PREFIX = 64

const needsKey =
  (option: "maxKeys" | "ipv6Prefix"): Field.Rule<RouteLimitConfig> =>
  (limit) =>
    limit[option] !== undefined && limit.key === undefined && [option, "has no effect without key"]

export const routeLimit: Schema.Codec<RouteLimitConfig> = Field.struct<RouteLimitConfig>(
  {
    ...Struct.omit(Field.keyedRateFields, ["maxPause"]),
    key: optionalField<NonNullable<RouteLimitConfig["key"]>>(
      Schema.Union([
        Schema.Literal("address").annotate({ expected: "address" }),
        Field.struct<{ readonly header: string }>({
          header: headerName.annotate({ description: "A request without this header is limited by its address." })
        }).annotate({ expected: "{ header: NAME }" })
      ]),
      "Who has a limit of their own: address, or { header: NAME }. By default all requests share one."
    ),
    ipv6Prefix: optionalField(
      Field.count(1, 128),
      "How many leading bits of an IPv6 address count as one client.",
      DEFAULT_IPV6_PREFIX
    )
  },
  // The rule is about keys that the two have in common, and never names `maxPause`.
  Field.keyedRateRule as Field.Rule<RouteLimitConfig>,
  needsKey("maxKeys"),
  needsKey("ipv6Prefix")
)
