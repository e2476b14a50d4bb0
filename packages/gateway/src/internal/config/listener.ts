/** The listener's `tls` and `limits` keys. */
import { SettingsSchema as Field } from "@seawall/core/config"
import * as Record from "effect/Record"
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

const tls = Field.struct<TlsConfig>({
  cert: file.annotate({ description: "The PEM file of the certificate, followed by any intermediates." }),
  key: file.annotate({ description: "The PEM file of the private key, with no passphrase." })
})

const time = Field.positiveDuration

const limits = Field.struct<LimitsConfig>({
  maxHeaderBytes: optional(
    Field.size(1024, 2 ** 24),
    "The largest total size of a request's target and headers.",
    defaults.maxHeaderBytes
  ),
  maxBodyBytes: optional(Field.size(0), "The largest request body, unless the route sets its own. Default: no limit."),
  maxConnections: optional(Field.count(1), "How many client connections are served at once.", defaults.maxConnections),
  headersTimeout: optional(time, "How long a client has for a request's headers, or for a TLS handshake.", "60s"),
  uploadIdleTimeout: optional(time, "How long a client may pause while it sends a request body.", "60s"),
  downloadIdleTimeout: optional(time, "How long a client may pause while it reads a response.", "60s"),
  keepAliveTimeout: optional(time, "How long an idle connection stays open between requests.", "65s"),
  lingerTimeout: optional(time, "How long a client may keep sending a request after its response was sent.", "30s")
})

export const listenerFields: Field.FieldsOf<ListenerConfig> = {
  tls: optional(tls, "Serves HTTPS in place of HTTP. Each reload reads the files again."),
  limits: optional(limits, "Limits on request sizes, connections and slow clients.")
}
