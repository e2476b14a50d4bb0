/** A route's `durable` key, and the top-level `store` and `cluster` that it needs. */
import { SettingsSchema as Field } from "@seawall/core/config"
import { StoreLocation } from "@seawall/kernel/location"
import * as Schema from "effect/Schema"
import type { ClusterConfig, Config, DurableConfig } from "../../GatewayConfig.ts"
import { address, headerName, listOf, optional, parseAddress, text } from "./fields.ts"

type ClusterOptions = Exclude<ClusterConfig, string>

export const durableDefaults = {
  maxAge: "24h",
  maxBacklog: 10_000,
  maxBodyBytes: 1024 * 1024,
  maxResponseBytes: 1024 * 1024,
  maxConcurrent: 16,
  retention: "7d",
  initialDelay: "1s"
} as const satisfies DurableConfig

const bytes = Field.size(0, 16 * 1024 * 1024)
const time = Field.positiveDuration

const options = Field.struct<DurableConfig>(
  {
    ...Field.backoffFields,
    initialDelay: optional(time, durableDefaults.initialDelay),
    maxDelay: optional(time, "30s"),
    maxAge: optional(time, durableDefaults.maxAge),
    maxBacklog: optional(Field.count(1, 100_000), durableDefaults.maxBacklog),
    maxBodyBytes: optional(bytes, durableDefaults.maxBodyBytes),
    maxResponseBytes: optional(bytes, durableDefaults.maxResponseBytes),
    maxConcurrent: optional(Field.count(1, 10_000), durableDefaults.maxConcurrent),
    retryStatuses: optional(listOf(Field.count(300, 599), "a list of statuses")),
    callerHeaders: optional(listOf(headerName, "a list of header names")),
    retention: optional(time, durableDefaults.retention)
  },
  Field.backoffRule
)

export const durable: Schema.Codec<boolean | DurableConfig> = Schema.Union([Field.flag, options])

// The filter's message omits the value, because a URL can hold a password.
export const store: Schema.Codec<string> = text("a path or a postgres:// URL").check(
  Schema.makeFilter(StoreLocation.findProblem)
)

export const cluster: Schema.Codec<ClusterConfig> = Schema.Union([
  address,
  Field.struct<ClusterOptions>({ listen: address, advertise: optional(address) })
])

export const clusterOptions = (config: ClusterConfig): ClusterOptions =>
  typeof config === "string" ? { listen: config } : config

/** Checks the durable routes, `store` and `cluster` against each other. */
export function* crossCheckDurable(config: Config): Generator<Schema.FilterIssue> {
  for (const [index, route] of config.routes.entries()) {
    if (!route.durable) continue
    const path = ["routes", index, "durable"]
    if (route.pool === undefined) yield { path, issue: "needs a pool to deliver to" }
    if (config.store === undefined) yield { path, issue: "needs a store; add a line such as store: ./seawall.db" }
  }
  if (config.cluster === undefined) return
  const path = ["cluster"]
  if (!StoreLocation.isPostgresUrl(config.store ?? "")) yield { path, issue: "needs store to be a postgres:// URL" }
  const { listen, advertise = listen } = clusterOptions(config.cluster)
  if (/^[0:.]+$/.test(parseAddress(advertise)?.host ?? "")) {
    yield { path, issue: "needs an address at which the other gateways can reach this one; give advertise" }
  }
}
