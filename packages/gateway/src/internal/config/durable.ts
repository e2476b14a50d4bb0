/** A route's `durable` key, and the top-level `store` and `cluster` that it needs. */
import { SettingsSchema as Field } from "@seawall/core/config"
import { StoreLocation } from "@seawall/kernel/location"
import * as Schema from "effect/Schema"
import type { ClusterConfig, Config, DurableConfig } from "../../GatewayConfig.ts"
import { address, parseAddress } from "./address.ts"
import { headerName, listOf, optional, text } from "./fields.ts"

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
const defaults = durableDefaults

const options = Field.struct<DurableConfig>(
  {
    ...Field.backoffFields,
    initialDelay: optional(time, "The delay after a request is first sent, before jitter.", defaults.initialDelay),
    maxDelay: optional(time, "The longest delay before a request is sent again.", "30s"),
    maxAge: optional(time, "How long after a request is accepted it may still be sent.", defaults.maxAge),
    maxBacklog: optional(Field.count(1, 100_000), "How many requests may wait for delivery.", defaults.maxBacklog),
    maxBodyBytes: optional(bytes, "The largest request body that is accepted.", defaults.maxBodyBytes),
    maxResponseBytes: optional(bytes, "How much of the upstream's response body is stored.", defaults.maxResponseBytes),
    maxConcurrent: optional(
      Field.count(1, 10_000),
      "How many requests a gateway sends at once.",
      defaults.maxConcurrent
    ),
    retryStatuses: optional(
      listOf(Field.count(300, 599), "a list of statuses"),
      "The statuses that are retried until maxAge. Default: 408, 425, 429, and every 5xx but 501 and 505; a request that gets 409 is sent ten times."
    ),
    callerHeaders: optional(
      listOf(headerName, "a list of header names"),
      "The headers that identify the caller. Each caller has its own idempotency keys."
    ),
    retention: optional(time, "How long a finished run and its idempotency key are kept.", defaults.retention)
  },
  Field.backoffRule
)

export const durable: Schema.optional<Schema.Codec<boolean | DurableConfig>> = optional<boolean | DurableConfig>(
  Schema.Union([Field.flag, options]),
  "Stores each request, responds 202, and delivers it through outages and restarts. It needs store.",
  false
)

const cluster = Field.struct<ClusterOptions>({
  listen: address.annotate({ description: "Where to listen for the other gateways, on a private network." }),
  advertise: optional(address, "The address at which the other gateways reach this one. Default: listen.")
})

export const storeFields: Field.FieldsOf<Pick<Config, "store" | "cluster">> = {
  store: optional(
    // The filter's message omits the value, because a URL can hold a password.
    text("a path or a postgres:// URL").check(Schema.makeFilter(StoreLocation.findProblem)),
    "Where durable routes store their requests: the path of a SQLite file, or a postgres:// URL."
  ),
  cluster: optional<ClusterConfig>(
    Schema.Union([address, cluster]),
    "This gateway's address among those that divide the deliveries in one Postgres store. The port has no authentication, so keep it private."
  )
}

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
