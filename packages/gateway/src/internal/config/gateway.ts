import type { DurationInput } from "@seawall/core"
import { SettingsSchema as Field } from "@seawall/core/config"
import * as Schema from "effect/Schema"
import { address, parseAddress } from "./address.ts"
import { admin, adminAddress, type AdminConfig } from "./admin.ts"
import { crossCheckDurable, type StoreConfig, storeFields } from "./durable.ts"
import { optionalField } from "./optionalField.ts"
import { type ListenerConfig, listenerFields } from "./listener.ts"
import { nginxKeys } from "./nginx.ts"
import { type ObservingConfig, observingFields } from "./telemetry.ts"
import { pool, type PoolConfig } from "./pool.ts"
import { reaches } from "./reaches.ts"
import { redis, type RedisConfig } from "./redis.ts"
import { crossCheckRoutes, type RoutingConfig, routingFields, unknownPool } from "./route.ts"

/** All of a gateway's settings, under the keys that its file has. */
export interface GatewayConfig<R = never> extends ListenerConfig, ObservingConfig, StoreConfig, RoutingConfig<R> {
  /** Where to serve, as `host:port`. Port 0 picks a free one. */
  readonly listen: string
  /** Where to serve the probes, the metrics, the admin API and the dashboard. By default they are off. */
  readonly admin?: AdminConfig | undefined
  /** How long readiness is off at shutdown before the listener closes. The default is 0. */
  readonly drainDelay?: DurationInput | undefined
  /** How long requests in progress then get to finish. The default is 10 seconds. */
  readonly drainTimeout?: DurationInput | undefined
  /** Shares rate limits and breakers with other gateways. By default each has its own. */
  readonly redis?: RedisConfig | undefined
  readonly pools?: Readonly<Record<string, PoolConfig>> | undefined
}

export const DEFAULT_DRAIN_TIMEOUT = "10s"

/** What is wrong between one part of the configuration and another. */
function* crossCheck(config: GatewayConfig): Generator<Schema.FilterIssue> {
  const { pools = {} } = config
  const [own, other] = [config.listen, config.admin === undefined ? "" : adminAddress(config.admin)].map(parseAddress)
  if (reaches(own, other) || reaches(other, own)) {
    yield { path: ["admin"], issue: "has the same port as listen; choose another" }
  }
  for (const [name, { fallback }] of Object.entries(pools)) {
    const path = ["pools", name, "fallback", "pool"]
    if (name === "") yield { path: ["pools"], issue: "has a pool with no name" }
    if (fallback?.pool === name) yield { path, issue: "must be another pool" }
    yield* unknownPool(pools, fallback?.pool, path)
  }
  yield* crossCheckRoutes(config)
  yield* crossCheckDurable(config)
}

const settings = Field.struct<GatewayConfig>({
  listen: address.annotate({
    description: "Where to serve, as host:port. A port alone is on loopback, and :port is on every interface."
  }),
  ...listenerFields,
  admin: Schema.optional(admin),
  drainDelay: optionalField(Field.duration, "How long readiness is off at shutdown before the listener closes.", "0s"),
  drainTimeout: optionalField(
    Field.duration,
    "How long requests in progress then get to finish.",
    DEFAULT_DRAIN_TIMEOUT
  ),
  ...observingFields,
  ...storeFields,
  redis: Schema.optional(redis),
  pools: optionalField(
    Schema.Record(Schema.String, pool).annotate({ expected: "a map of names to pools" }),
    "Groups of interchangeable upstreams, by name. Each has its own policies."
  ),
  ...routingFields
})

export const gatewayConfig: Schema.Codec<GatewayConfig> = Field.withKeyAdvice(settings, "nginx", nginxKeys).check(
  Schema.makeFilter((config) => [...crossCheck(config)])
)
