/** The listener's `tls` and `limits` keys. */
import { SettingsSchema as Field } from "@seawall/core/config"
import * as Record from "effect/Record"
import type * as Schema from "effect/Schema"
import type { Config, LimitsConfig, TlsConfig } from "../../GatewayConfig.ts"
import { file, optional } from "./fields.ts"

export type ListenerConfig = Pick<Config, "tls" | "limits">

/** The limits with their defaults filled in, and times in milliseconds. */
export type Limits = { readonly [K in keyof LimitsConfig]-?: number }

const defaults = {
  maxHeaderBytes: 32 * 1024,
  maxBodyBytes: Infinity,
  maxConnections: 10_000,
  headersTimeout: "60s",
  uploadIdleTimeout: "60s",
  downloadIdleTimeout: "60s",
  // Longer than the 60 seconds of the usual load balancers, so that they close an idle connection first.
  keepAliveTimeout: "65s",
  lingerTimeout: "30s"
} as const satisfies Required<LimitsConfig>

export const resolveLimits = (config: LimitsConfig = {}): Limits =>
  Record.map(defaults, (byDefault, key) => {
    const value = config[key] ?? byDefault
    // Node's timers take whole milliseconds, and overflow after about 24 days.
    return key.endsWith("Timeout") ? Math.min(Math.ceil(Field.toMillis(value)), 2_000_000_000) : Number(value)
  })

export const tls: Schema.Codec<TlsConfig> = Field.struct<TlsConfig>({ cert: file, key: file })

const time = Field.positiveDuration

export const limits: Schema.Codec<LimitsConfig> = Field.struct<LimitsConfig>({
  maxHeaderBytes: optional(Field.size(1024, 2 ** 24), defaults.maxHeaderBytes),
  maxBodyBytes: optional(Field.size(0)),
  maxConnections: optional(Field.count(1), defaults.maxConnections),
  headersTimeout: optional(time, defaults.headersTimeout),
  uploadIdleTimeout: optional(time, defaults.uploadIdleTimeout),
  downloadIdleTimeout: optional(time, defaults.downloadIdleTimeout),
  keepAliveTimeout: optional(time, defaults.keepAliveTimeout),
  lingerTimeout: optional(time, defaults.lingerTimeout)
})
