/** The schema of a whole configuration, and the loading of its file. */
import type { InvalidConfig, InvalidOptions } from "@seawall/core"
import { ConfigFile, SettingsSchema as Field } from "@seawall/core/config"
import { StoreLocation } from "@seawall/kernel/location"
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import * as Record from "effect/Record"
import * as Schema from "effect/Schema"
import { dirname, resolve } from "node:path"
import { fileURLToPath } from "node:url"
import type { Config, PoolConfig, RedisConfig } from "../../GatewayConfig.ts"
import { admin, adminAddress } from "./admin.ts"
import { cluster, crossCheckDurable, store } from "./durable.ts"
import { address, optional, parseAddress, reaches } from "./fields.ts"
import { limits, tls } from "./listener.ts"
import { nginxKeys } from "./nginx.ts"
import { pool } from "./pool.ts"
import { checkPoolName, crossCheckRoutes, routes, trustedProxies } from "./route.ts"
import { accessLog, isLogFile, tracing } from "./telemetry.ts"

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

const url = Schema.String.annotate({ expected: "a Redis URL" }).check(Schema.makeFilter(isRedisUrl, { message }))

const redis: Schema.Codec<RedisConfig> = Schema.Union([
  url,
  Field.struct<Exclude<RedisConfig, string>>({ url, ...Field.sharingFields }, Field.sharingRule)
])

export const DEFAULT_DRAIN_TIMEOUT = "10s"

/** Checks the sections of a configuration against each other. */
function* crossCheck(config: Config): Generator<Schema.FilterIssue> {
  const { pools = {} } = config
  const [main, other] = [config.listen, config.admin === undefined ? "" : adminAddress(config.admin)].map(parseAddress)
  if (reaches(main, other) || reaches(other, main)) {
    yield { path: ["admin"], issue: "has the same port as listen; choose another" }
  }
  for (const [name, { fallback }] of Object.entries(pools)) {
    const path = ["pools", name, "fallback", "pool"]
    if (name === "") yield { path: ["pools"], issue: "has a pool with no name" }
    if (fallback?.pool === name) yield { path, issue: "must be another pool" }
    yield* checkPoolName(pools, fallback?.pool, path)
  }
  yield* crossCheckRoutes(config)
  yield* crossCheckDurable(config)
}

const settings = Field.struct<Config>({
  listen: address,
  tls: optional(tls),
  limits: optional(limits),
  admin: optional(admin),
  drainDelay: optional(Field.duration, "0s"),
  drainTimeout: optional(Field.duration, DEFAULT_DRAIN_TIMEOUT),
  accessLog: optional(accessLog, false),
  tracing: optional(tracing),
  store: optional(store),
  cluster: optional(cluster),
  redis: optional(redis),
  pools: optional(Schema.Record(Schema.String, pool).annotate({ expected: "a map of names to pools" })),
  trustedProxies: optional(trustedProxies, []),
  routes
})

export const gatewayConfig: Schema.Codec<Config> = Field.withKeyAdvice(settings, "nginx", nginxKeys).check(
  Schema.makeFilter((config) => [...crossCheck(config)])
)

/** Validates a configuration that was written in code. */
export const validateConfig = (input: unknown): Effect.Effect<Config, InvalidOptions> =>
  Field.validate(gatewayConfig, input, "gateway")

/** The folder of a configuration file. A pipe has none, so the working directory is used. */
const folderOf = (path: string | URL): string => {
  const file = resolve(Predicate.isString(path) ? path : fileURLToPath(path))
  return /^\/(?:dev\/(?:stdin$|fd\/)|proc\/)/.test(file) ? process.cwd() : dirname(file)
}

/** Makes the paths in a file's configuration absolute, so that they do not depend on where the gateway was started. */
const resolvePaths = (config: Config, folder: string): Config => {
  const resolveKeys = <O extends object>(options: O, ...keys: ReadonlyArray<keyof O>): O => {
    const paths = keys.flatMap((key) =>
      Predicate.isString(options[key]) ? [[key, resolve(folder, options[key])]] : []
    )
    return { ...options, ...Object.fromEntries(paths) }
  }
  const resolveTls = (pool: PoolConfig) =>
    pool.tls ? { ...pool, tls: resolveKeys(pool.tls, "ca", "cert", "key") } : pool
  const { accessLog, store, tls, pools } = config
  return {
    ...config,
    ...(isLogFile(accessLog) && { accessLog: resolve(folder, accessLog) }),
    ...(store !== undefined && !StoreLocation.isPostgresUrl(store) && { store: resolve(folder, store) }),
    ...(tls && { tls: resolveKeys(tls, "cert", "key") }),
    ...(pools && { pools: Record.map(pools, resolveTls) })
  }
}

export const loadConfig = (path: string | URL): Effect.Effect<Config, InvalidConfig> =>
  Effect.map(ConfigFile.load(gatewayConfig, path), (config) => resolvePaths(config, folderOf(path)))
