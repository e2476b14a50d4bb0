import type { DurationInput, Retry } from "@seawall/core"
import { SettingsSchema as Field } from "@seawall/core/config"
import * as Schema from "effect/Schema"
import { isPostgresUrl, locationProblem } from "../store/open.ts"
import { address, parseAddress } from "./address.ts"
import { headerName } from "./headerName.ts"
import { optionalField } from "./optionalField.ts"

/** How a durable route keeps and delivers its requests. Its backoff starts at 1 second, and is capped at 30. */
export interface DurableConfig extends Retry.BackoffSettings {
  /** How long after its acceptance a request may still be sent. The default is 24 hours. */
  readonly maxAge?: DurationInput | undefined
  /** How many of the route's requests may be waiting for delivery. The default is 10,000. */
  readonly maxBacklog?: number | undefined
  /** The largest request body that is accepted. The default is 1 MiB. */
  readonly maxBodyBytes?: number | undefined
  /** How much of the body of the upstream's answer is kept. The default is 1 MiB. */
  readonly maxResponseBytes?: number | undefined
  /** How many deliveries to the pool a gateway makes at once. The default is 16. */
  readonly maxConcurrent?: number | undefined
  /** The statuses that are tried until `maxAge`. The default is 408, 425, 429, and every 5xx but 501 and 505. */
  readonly retryStatuses?: ReadonlyArray<number> | undefined
  /** The headers that say who is calling. Each caller has its own idempotency keys. */
  readonly callerHeaders?: ReadonlyArray<string> | undefined
  /** How long a run is kept after it has ended, and with it the memory of its key. The default is 7 days. */
  readonly retention?: DurationInput | undefined
}

export interface ClusterConfig {
  /** Where to listen for the other gateways, as `host:port`. */
  readonly listen: string
  /** The address at which the others reach this one. The default is `listen`. */
  readonly advertise?: string | undefined
}

/** The top-level keys that durable routes need. */
export interface StoreConfig {
  /** Where durable routes keep their requests: the path of a SQLite file, or a `postgres://` URL. */
  readonly store?: string | undefined
  /** Shares the durable routes' work with the other gateways on the same Postgres store. */
  readonly cluster?: string | ClusterConfig | undefined
}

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

const options = Field.struct<DurableConfig>(
  {
    ...Field.backoffFields,
    initialDelay: optionalField(Field.positiveDuration, "The wait after the first try, before jitter.", "1s"),
    maxDelay: optionalField(Field.positiveDuration, "The longest wait between two tries of one request.", "30s"),
    maxAge: optionalField(
      Field.positiveDuration,
      "How long after its acceptance a request may still be sent.",
      durableDefaults.maxAge
    ),
    maxBacklog: optionalField(
      Field.count(1, 100_000),
      "How many of the route's requests may be waiting for delivery.",
      durableDefaults.maxBacklog
    ),
    maxBodyBytes: optionalField(bytes, "The largest request body that is accepted.", durableDefaults.maxBodyBytes),
    maxResponseBytes: optionalField(
      bytes,
      "How much of the body of the upstream's answer is kept.",
      durableDefaults.maxResponseBytes
    ),
    maxConcurrent: optionalField(
      Field.count(1, 10_000),
      "How many deliveries to the pool a gateway makes at once.",
      durableDefaults.maxConcurrent
    ),
    retryStatuses: optionalField(
      Schema.Array(Field.count(300, 599)).annotate({ expected: "a list of statuses" }),
      "The statuses that are tried until maxAge. By default 408, 425, 429, and every 5xx but 501 and 505, and a 409 gets ten tries."
    ),
    callerHeaders: optionalField(
      Schema.Array(headerName).annotate({ expected: "a list of header names" }),
      "The headers that say who is calling. Each caller has its own idempotency keys."
    ),
    retention: optionalField(
      Field.positiveDuration,
      "How long a run is kept after it has ended, and with it the memory of its key.",
      durableDefaults.retention
    )
  },
  Field.backoffRule
)

/** A route's `durable` key. */
export const durable: Schema.optional<Schema.Codec<boolean | DurableConfig>> = optionalField<boolean | DurableConfig>(
  Schema.Union([Field.flag, options]),
  "Stores each request, answers 202, and delivers it through outages and restarts. It needs store.",
  false
)

// The message leaves the value out, because a URL can hold a password.
const store = Schema.String.annotate({ expected: "a path or a postgres:// URL" }).check(
  Schema.makeFilter((location) => locationProblem(location))
)

const cluster = Field.struct<ClusterConfig>({
  listen: address.annotate({ description: "Where to listen for the other gateways, on a private network." }),
  advertise: optionalField(address, "The address at which the others reach this one. The default is listen.")
})

export const storeFields: Field.FieldsOf<StoreConfig> = {
  store: optionalField(
    store,
    "Where durable routes keep their requests: the path of a SQLite file, or a postgres:// URL."
  ),
  cluster: optionalField<string | ClusterConfig>(
    Schema.Union([address, cluster]),
    "This gateway's address among those that share the durable routes of one Postgres store. It has no authentication, so keep it private."
  )
}

export const clusterOf = (value: string | ClusterConfig): ClusterConfig =>
  typeof value === "string" ? { listen: value } : value

/** What durable routes need to know of a route. */
export interface DurableRoute {
  readonly path: string
  readonly host?: string | ReadonlyArray<string> | undefined
  readonly methods?: ReadonlyArray<string> | undefined
  readonly pool?: string | undefined
  readonly maxBodyBytes?: number | undefined
  readonly durable?: boolean | DurableConfig | undefined
}

/** What is wrong between the durable routes, `store` and `cluster`. */
export function* crossCheckDurable(
  config: StoreConfig & { readonly routes: ReadonlyArray<DurableRoute> }
): Generator<Schema.FilterIssue> {
  for (const [index, route] of config.routes.entries()) {
    if (!route.durable) continue
    const path = ["routes", index, "durable"]
    if (route.pool === undefined) yield { path, issue: "needs a pool to deliver to" }
    if (config.store === undefined) yield { path, issue: "needs a store; add a line such as store: ./seawall.db" }
  }
  if (config.cluster === undefined) return
  if (!isPostgresUrl(config.store ?? "")) yield { path: ["cluster"], issue: "needs store to be a postgres:// URL" }
  const { listen, advertise = listen } = clusterOf(config.cluster)
  if (/^[0:.]+$/.test(parseAddress(advertise)?.host ?? "")) {
    yield {
      path: ["cluster"],
      issue: "needs an address at which the other gateways can reach this one; give advertise"
    }
  }
}
