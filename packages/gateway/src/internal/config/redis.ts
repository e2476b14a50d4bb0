/** The `redis` key. */
import { SettingsSchema as Field } from "@seawall/core/config"
import * as Schema from "effect/Schema"
import type { RedisConfig } from "../../GatewayConfig.ts"

const isPercentEncoded = (text: string): boolean => {
  try {
    decodeURIComponent(text)
    return true
  } catch {
    return false
  }
}

const isRedisUrl = (text: string): boolean => {
  const url = URL.parse(text)
  if (url === null || !/^rediss?:$/.test(url.protocol) || url.hostname === "") return false
  return (
    /^\/?\d*$/.test(url.pathname) && url.search + url.hash === "" && isPercentEncoded(`${url.username}:${url.password}`)
  )
}

// An error built from `expected` would quote the value, and so the password. A `message` is shown as it is.
const message =
  "must be a URL such as redis://127.0.0.1:6379 or rediss://user:password@host:6380/0, with any punctuation in the password percent-encoded"

const url = Schema.String.annotate({
  expected: "a Redis URL",
  description: "redis://[user:password@]host[:port][/database], or rediss:// for TLS."
}).check(Schema.makeFilter(isRedisUrl, { message }))

export const redis: Schema.Codec<RedisConfig> = Schema.Union([
  url,
  Field.struct<Exclude<RedisConfig, string>>({ url, ...Field.sharingFields }, Field.sharingRule)
]).annotate({
  description: "Shares rate limits and circuit breakers with other gateways, through Redis. Default: off."
})
