import type { InvalidConfig } from "@seawall/core"
import { ConfigFile } from "@seawall/core/config"
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import * as Record from "effect/Record"
import { dirname, resolve } from "node:path"
import { fileURLToPath } from "node:url"
import { standardStream } from "../logging/destination.ts"
import { isPostgresUrl } from "../store/open.ts"
import { gatewayConfig, type GatewayConfig } from "./gateway.ts"

/** The folder of a configuration file. One that comes through a pipe has none, and gets the working directory. */
const folderOf = (path: string | URL): string => {
  const file = resolve(Predicate.isString(path) ? path : fileURLToPath(path))
  return /^\/(?:dev\/(?:stdin$|fd\/)|proc\/)/.test(file) ? process.cwd() : dirname(file)
}

/** Makes the paths in a file's configuration absolute, so that they do not depend on where the gateway was started. */
const resolvePaths = (config: GatewayConfig, folder: string): GatewayConfig => {
  const within = <O extends object>(options: O, ...keys: ReadonlyArray<keyof O>): O => {
    const paths = keys.flatMap((key) =>
      Predicate.isString(options[key]) ? [[key, resolve(folder, options[key])]] : []
    )
    return { ...options, ...Object.fromEntries(paths) }
  }
  const { accessLog, store, tls, pools } = config
  return {
    ...config,
    ...(Predicate.isString(accessLog) && standardStream(accessLog) === undefined && within({ accessLog }, "accessLog")),
    ...(store !== undefined && !isPostgresUrl(store) && within({ store }, "store")),
    ...(tls && { tls: within(tls, "cert", "key") }),
    ...(pools && {
      pools: Record.map(pools, (pool) => (pool.tls ? { ...pool, tls: within(pool.tls, "ca", "cert", "key") } : pool))
    })
  }
}

export const loadConfig = (path: string | URL): Effect.Effect<GatewayConfig, InvalidConfig> =>
  Effect.map(ConfigFile.load(gatewayConfig, path), (config) => resolvePaths(config, folderOf(path)))
