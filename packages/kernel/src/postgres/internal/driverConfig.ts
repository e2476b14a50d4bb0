/** Converts a parsed URL to the driver's settings. */
import { connect } from "node:net"
import { userInfo } from "node:os"
import type * as PgClient from "@effect/sql-pg/PgClient"
import * as Redacted from "effect/Redacted"
import * as Result from "effect/Result"
import { isOff, readSecuritySettings, resolveTls } from "./tls.ts"
import type { ParsedUrl } from "./url.ts"

interface DriverConfig {
  readonly config: PgClient.PgPoolConfig
  /** The URL's key or the environment variable that requested TLS. */
  readonly tlsRequestedBy: string | undefined
  /** Settings that have no effect. Each warning follows the store's name in a message. */
  readonly warnings: ReadonlyArray<string>
}

/** The keys that are copied to the driver's own URL. `layerWithClient` reads `seawall_schema` back from there. */
const FORWARDED_KEYS = ["host", "port", "user", "password", "dbname", "options", "application_name", "seawall_schema"]

const KEEP_ALIVE_MILLIS = 10_000

/** A connection keeps the address and the settings that it began with, so none is kept for longer than this. */
const MAX_CONNECTION_AGE = "5 minutes"

/** The driver reads only environment variables, which a container often lacks. */
const systemUser = (): string | undefined =>
  process.env["USER"] ?? process.env["USERNAME"] ?? Result.getOrUndefined(Result.try(() => userInfo().username))

/** A failure says what the URL must be. */
export const makeDriverConfig = (
  { settings }: ParsedUrl,
  defaultConnectMillis: number
): Result.Result<DriverConfig, string> =>
  Result.gen(function* () {
    const setting = (key: string): string | undefined => settings.get(key) || undefined
    const hostaddr = setting("hostaddr")
    const onSocket = hostaddr === undefined && setting("host")?.startsWith("/") === true
    const { ssl, requestedBy, warnings = [] } = yield* resolveTls(yield* readSecuritySettings(settings), onSocket)

    const defaults: Readonly<Record<string, string | undefined>> = {
      host: hostaddr,
      user: systemUser(),
      password: settings.has("password") ? undefined : process.env["PGPASSWORD"],
      application_name: "seawall"
    }
    const query = new URLSearchParams(ssl === "prefer" ? { sslmode: "prefer" } : {})
    for (const key of FORWARDED_KEYS) {
      const value = setting(key) ?? defaults[key]
      if (value) query.set(key, value)
    }
    const seconds = Number(setting("connect_timeout") ?? defaultConnectMillis / 1000)
    const socket = { port: Number(setting("port") ?? 5432), noDelay: true, keepAlive: true }

    const config: PgClient.PgPoolConfig = {
      url: Redacted.make(`postgres:///?${query.toString().replaceAll("+", "%20")}`),
      ssl: ssl === "prefer" ? undefined : ssl,
      stream:
        hostaddr === undefined
          ? undefined
          : () => connect({ ...socket, host: hostaddr, keepAliveInitialDelay: KEEP_ALIVE_MILLIS }),
      connectTimeout: seconds > 0 ? seconds * 1000 : Infinity,
      keepAlive: KEEP_ALIVE_MILLIS,
      connectionTTL: MAX_CONNECTION_AGE,
      // Behind a pooler a named statement is prepared again on each server connection, and never closed.
      prepare: isOff(setting("pgbouncer") ?? "false"),
      // effect/cluster keeps its leases in local time, which jumps back an hour when summer time ends.
      startupParameters: { TimeZone: "UTC" }
    }
    const ignored = [
      // Prisma's key. Reading it would hide the runs of a store that is already on the search path.
      (setting("schema") ?? "public") !== "public" &&
        !settings.has("seawall_schema") &&
        "does not read schema in its URL. To choose the schema of its tables, use seawall_schema.",
      Boolean(process.env["PGSERVICE"]) && "does not read PGSERVICE. Put the service's security settings in the URL."
    ]
    return {
      config,
      tlsRequestedBy: requestedBy,
      warnings: [...warnings, ...ignored.filter((warning) => warning !== false)]
    }
  })
