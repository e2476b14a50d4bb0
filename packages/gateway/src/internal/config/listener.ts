import type { DurationInput } from "@seawall/core"
import { SettingsSchema as Field } from "@seawall/core/config"
import * as Schema from "effect/Schema"
import { optionalField } from "./optionalField.ts"

/** The listener's certificate. Both files are PEM, and are read again at each reload. */
export interface TlsConfig {
  /** The path of the certificate, followed by any intermediates. */
  readonly cert: string
  /** The path of its private key, which must have no passphrase. */
  readonly key: string
}

/** What the listener allows its clients. */
export interface LimitsConfig {
  /** The most that a request's target and headers may take together. The default is 32 KiB. */
  readonly maxHeaderBytes?: number | undefined
  /** The largest request body, on a route that sets none of its own. By default there is no limit. */
  readonly maxBodyBytes?: number | undefined
  /** How many clients' connections are served at once. The default is 10,000. */
  readonly maxConnections?: number | undefined
  /** How long a client may take over a request's headers, or a TLS handshake. The default is 60 seconds. */
  readonly headersTimeout?: DurationInput | undefined
  /** How long a client may send nothing while its body is awaited. The default is 60 seconds. */
  readonly uploadIdleTimeout?: DurationInput | undefined
  /** How long a client may read nothing while an answer waits for it. The default is 60 seconds. */
  readonly downloadIdleTimeout?: DurationInput | undefined
  /** How long a connection is kept between requests. The default is 65 seconds. */
  readonly keepAliveTimeout?: DurationInput | undefined
  /** How long a client may go on sending a request that has been answered. The default is 30 seconds. */
  readonly lingerTimeout?: DurationInput | undefined
}

export interface ListenerConfig {
  /** Serves HTTPS in place of HTTP. */
  readonly tls?: TlsConfig | undefined
  readonly limits?: LimitsConfig | undefined
}

/** The limits in force, with times in milliseconds. */
export type Limits = { readonly [K in keyof LimitsConfig]-?: number }

const defaults: Limits = {
  maxHeaderBytes: 32 * 1024,
  maxBodyBytes: Infinity,
  maxConnections: 10_000,
  headersTimeout: 60_000,
  uploadIdleTimeout: 60_000,
  downloadIdleTimeout: 60_000,
  // Longer than the 60 seconds of the usual load balancers, so that they close an idle connection first.
  keepAliveTimeout: 65_000,
  lingerTimeout: 30_000
}

/** Node's timers take whole milliseconds, and overflow after about 24 days. */
const millis = (duration: DurationInput): number => Math.min(Math.ceil(Field.toMillis(duration)), 2_000_000_000)

export const resolveLimits = (config: LimitsConfig = {}): Limits => ({
  maxHeaderBytes: config.maxHeaderBytes ?? defaults.maxHeaderBytes,
  maxBodyBytes: config.maxBodyBytes ?? defaults.maxBodyBytes,
  maxConnections: config.maxConnections ?? defaults.maxConnections,
  headersTimeout: millis(config.headersTimeout ?? defaults.headersTimeout),
  uploadIdleTimeout: millis(config.uploadIdleTimeout ?? defaults.uploadIdleTimeout),
  downloadIdleTimeout: millis(config.downloadIdleTimeout ?? defaults.downloadIdleTimeout),
  keepAliveTimeout: millis(config.keepAliveTimeout ?? defaults.keepAliveTimeout),
  lingerTimeout: millis(config.lingerTimeout ?? defaults.lingerTimeout)
})

const A_FILE = "the path of a file"

export const file: Schema.Codec<string> = Schema.String.annotate({ expected: A_FILE }).check(
  Schema.isMinLength(1, { expected: A_FILE })
)

const tls = Field.struct<TlsConfig>({
  cert: file.annotate({ description: "The PEM file of the certificate, followed by any intermediates." }),
  key: file.annotate({ description: "The PEM file of its private key, with no passphrase." })
})

const time = (description: string, byDefault: DurationInput) =>
  optionalField(Field.positiveDuration, description, byDefault)

const limits = Field.struct<LimitsConfig>({
  maxHeaderBytes: optionalField(
    Field.size(1024, 2 ** 24),
    "The most that a request's target and headers may take together.",
    defaults.maxHeaderBytes
  ),
  maxBodyBytes: optionalField(
    Field.size(0),
    "The largest request body, on a route that sets none of its own. By default there is no limit."
  ),
  maxConnections: optionalField(
    Field.count(1),
    "How many clients' connections are served at once.",
    defaults.maxConnections
  ),
  headersTimeout: time("How long a client may take over a request's headers, or a TLS handshake.", "60s"),
  uploadIdleTimeout: time("How long a client may send nothing while its body is awaited.", "60s"),
  downloadIdleTimeout: time("How long a client may read nothing while an answer waits for it.", "60s"),
  keepAliveTimeout: time("How long a connection is kept between requests.", "65s"),
  lingerTimeout: time("How long a client may go on sending a request that has been answered.", "30s")
})

export const listenerFields: Field.FieldsOf<ListenerConfig> = {
  tls: optionalField(tls, "Serves HTTPS in place of HTTP. The files are read again at each reload."),
  limits: optionalField(limits, "Limits on the size of requests, on connections, and on slow clients.")
}
