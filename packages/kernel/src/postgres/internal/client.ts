/** Validates a Postgres store's options, and creates its client or takes the application's. */
import { connect } from "node:net"
import { userInfo } from "node:os"
import * as PgClient from "@effect/sql-pg/PgClient"
import { InvalidOptions } from "@seawall/core"
import { SettingsSchema } from "@seawall/core/settings"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Predicate from "effect/Predicate"
import * as Redacted from "effect/Redacted"
import * as Result from "effect/Result"
import * as Schema from "effect/Schema"
import * as Scope from "effect/Scope"
import type * as SqlClient from "effect/sql/SqlClient"
import { runDetached } from "../../internal/eventStore/sql.ts"
import type { RunStoreError } from "../../RunErrors.ts"
import type { ConnectionOptions, StoreOptions } from "../PostgresStore.ts"
import { type DatabaseDescription, toFault, toStoreError } from "./errors.ts"
import { isOff, readSecuritySettings, resolveTls } from "./tls.ts"
import { isSchemaName, type ParsedUrl, parseUrl, SCHEMA_NAME } from "./url.ts"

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
const makeDriverConfig = ({ settings }: ParsedUrl, defaultConnectMillis: number): Result.Result<DriverConfig, string> =>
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
    return { config, tlsRequestedBy: requestedBy, warnings: [...warnings, ...ignored.filter(Predicate.isString)] }
  })

/** The options that the run stores and the checkpoint store share. */
export type DatabaseOptions = Omit<StoreOptions, "pollInterval">

const DEFAULT_TIMEOUT = 5000

/** In milliseconds. */
export const timeoutOf = ({ timeout }: DatabaseOptions): number => SettingsSchema.toMillis(timeout ?? DEFAULT_TIMEOUT)

const name = { expected: SCHEMA_NAME }

export const databaseFields: SettingsSchema.FieldsOf<DatabaseOptions> = {
  schema: Schema.optional(Schema.String.annotate(name).check(Schema.makeFilter(isSchemaName, name))),
  readOnly: Schema.optional(SettingsSchema.flag),
  create: Schema.optional(SettingsSchema.flag),
  timeout: Schema.optional(SettingsSchema.positiveDuration),
  retryFor: Schema.optional(SettingsSchema.duration)
}

export const databaseRule: SettingsSchema.Rule<DatabaseOptions> = ({ create, readOnly }) =>
  create === true && readOnly === true && ["create", "cannot be true with readOnly"]

export interface Client extends DatabaseDescription {
  readonly sql: PgClient.PgClient
  /** The URL's `seawall_schema`. */
  readonly schema?: string | undefined
}

export interface OwnedClient extends Client {
  readonly services: Context.Context<PgClient.PgClient | SqlClient.SqlClient>
}

export const invalidOption = (policy: string, option: string, message: string): InvalidOptions =>
  new InvalidOptions({
    policy,
    problems: [{ option, message }],
    message: `Invalid options for ${JSON.stringify(policy)}: ${option} ${message}`
  })

/** The usual validation would quote options that are not an object, and those are likely to be a URL with a password. */
const validate = <O>(subject: string, schema: Schema.Codec<O>, options: unknown): Effect.Effect<O, InvalidOptions> =>
  Predicate.isObject(options) && !(options instanceof URL)
    ? SettingsSchema.validate(schema, options, subject)
    : Effect.fail(invalidOption(subject, "options", "must be a set of options"))

const describeParsedUrl = ({ label, settings }: ParsedUrl): Omit<Client, "sql"> => ({
  label,
  schema: settings.get("seawall_schema") || undefined
})

/** Creates a pool of connections to `options.url`. Returns it with the validated options. */
export const makeClient = <O>(
  subject: string,
  options: ConnectionOptions,
  fields: SettingsSchema.FieldsOf<O>,
  ...rules: ReadonlyArray<SettingsSchema.Rule<O>>
): Effect.Effect<readonly [OwnedClient, O], InvalidOptions | RunStoreError, Scope.Scope> =>
  Effect.gen(function* () {
    const all = { ...fields, url: Schema.Unknown, maxConnections: Schema.optional(SettingsSchema.count(1)) }
    type All = O & ConnectionOptions & Pick<DatabaseOptions, "timeout">
    // The compiler cannot see that two sets of fields make up those of the intersection.
    const schema = SettingsSchema.struct<All>(all as unknown as SettingsSchema.FieldsOf<All>, ...rules)
    const valid = yield* validate(subject, schema, options)
    const parsed = parseUrl(valid.url)
    if (Result.isFailure(parsed)) return yield* invalidOption(subject, "url", parsed.failure)
    const driver = makeDriverConfig(parsed.success, Math.max(timeoutOf(valid), DEFAULT_TIMEOUT))
    if (Result.isFailure(driver)) return yield* invalidOption(subject, "url", driver.failure)

    const { config, tlsRequestedBy, warnings } = driver.success
    const description = { ...describeParsedUrl(parsed.success), tlsRequestedBy }
    for (const warning of warnings) yield* Effect.logWarning(`The store ${description.label} ${warning}`)
    const layer = PgClient.layer({ ...config, maxConnections: valid.maxConnections })
    const services = yield* runDetached(Layer.buildWithScope(layer, yield* Scope.Scope)).pipe(
      Effect.mapError((error) => toStoreError(description, toFault(error))),
      Effect.uninterruptible
    )
    return [{ ...description, sql: Context.get(services, PgClient.PgClient), services }, valid]
  })

const describeClient = ({ url, host, port, database }: PgClient.PgClientConfig): Omit<Client, "sql"> =>
  url === undefined
    ? { label: `postgres://${host ?? "localhost"}:${port ?? 5432}/${database ?? ""}` }
    : Result.match(parseUrl(url), { onSuccess: describeParsedUrl, onFailure: () => ({ label: "postgres://" }) })

/** Returns the application's client, with the validated options. */
export const clientFromContext = <O>(
  subject: string,
  options: O,
  fields: SettingsSchema.FieldsOf<O>,
  ...rules: ReadonlyArray<SettingsSchema.Rule<O>>
): Effect.Effect<readonly [Client, O], InvalidOptions, PgClient.PgClient> =>
  Effect.gen(function* () {
    const valid = yield* validate(subject, SettingsSchema.struct<O>(fields, ...rules), options)
    const sql = yield* PgClient.PgClient
    return [{ ...describeClient(sql.config), sql }, valid]
  })
