import { SettingsSchema as Field } from "@seawall/core/config"
import type { RedisSharing } from "@seawall/core/redis"
import * as Schema from "effect/Schema"

export interface RedisSettings extends RedisSharing.Settings {
  /** `redis://` or, for TLS, `rediss://`, with an optional user, password and database number. */
  readonly url: string
}

/** A URL, or a URL with settings. */
export type RedisConfig = string | RedisSettings

const decodes = (text: string): boolean => {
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
  return /^\/?\d*$/.test(url.pathname) && url.search + url.hash === "" && decodes(`${url.username}:${url.password}`)
}

// A `message` is shown as it is, where an `expected` is followed by the value, and so by the password.
const message =
  "must be a URL such as redis://127.0.0.1:6379 or rediss://user:password@host:6380/0, with any punctuation in the password percent-encoded"

const url = Schema.String.annotate({
  expected: "a Redis URL",
  description: "redis://[user:password@]host[:port][/database], or rediss:// for TLS."
}).check(Schema.makeFilter(isRedisUrl, { message }))

export const redis: Schema.Codec<RedisConfig> = Schema.Union([
  url,
  Field.struct<RedisSettings>({ url, ...Field.sharingFields }, Field.sharingRule)
]).annotate({
  description: "Shares rate limits and circuit breakers with other gateways, through Redis. Default: off."
})
