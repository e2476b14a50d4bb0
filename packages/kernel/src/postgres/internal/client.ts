/** Validates a Postgres store's options, and creates its client or takes the application's. */
import * as PgClient from "@effect/sql-pg/PgClient"
import { InvalidOptions } from "@seawall/core"
import { SettingsSchema } from "@seawall/core/settings"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Predicate from "effect/Predicate"
import * as Result from "effect/Result"
import * as Schema from "effect/Schema"
import * as Scope from "effect/Scope"
import type * as SqlClient from "effect/sql/SqlClient"
import type { RunStoreError } from "../../RunErrors.ts"
import type { ConnectionOptions, StoreOptions } from "../PostgresStore.ts"
import { makeDriverConfig } from "./driverConfig.ts"
import { type DatabaseDescription, explain, toStoreError } from "./errors.ts"
import { runDetached } from "./session.ts"
import { isSchemaName, type ParsedUrl, parseUrl, SCHEMA_NAME } from "./url.ts"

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

export interface OwnClient extends Client {
  readonly services: Context.Context<PgClient.PgClient | SqlClient.SqlClient>
}

export const invalid = (policy: string, option: string, message: string): InvalidOptions =>
  new InvalidOptions({
    policy,
    problems: [{ option, message }],
    message: `Invalid options for ${JSON.stringify(policy)}: ${option} ${message}`
  })

/** The usual validation quotes a wrong value, and this one is likely to be a URL with a password. */
const requireObject = (subject: string, options: unknown): Effect.Effect<void, InvalidOptions> =>
  Predicate.isObject(options) && !(options instanceof URL)
    ? Effect.void
    : Effect.fail(invalid(subject, "options", "must be a set of options"))

const describeParsedUrl = ({ label, settings }: ParsedUrl): Omit<Client, "sql"> => ({
  label,
  schema: settings.get("seawall_schema") || undefined
})

/** Creates a pool of connections to `options.url`. Returns it with the validated options. */
export const ownClient = <O>(
  subject: string,
  options: ConnectionOptions,
  fields: SettingsSchema.FieldsOf<O>,
  ...rules: ReadonlyArray<SettingsSchema.Rule<O>>
): Effect.Effect<readonly [OwnClient, O], InvalidOptions | RunStoreError, Scope.Scope> =>
  Effect.gen(function* () {
    yield* requireObject(subject, options)
    const all = { ...fields, url: Schema.Unknown, maxConnections: Schema.optional(SettingsSchema.count(1)) }
    type All = O & ConnectionOptions & Pick<DatabaseOptions, "timeout">
    // The compiler cannot see that two sets of fields make up those of the intersection.
    const schema = SettingsSchema.struct<All>(all as unknown as SettingsSchema.FieldsOf<All>, ...rules)
    const valid = yield* SettingsSchema.validate(schema, options, subject)
    const parsed = parseUrl(valid.url)
    if (Result.isFailure(parsed)) return yield* invalid(subject, "url", parsed.failure)
    const driver = makeDriverConfig(parsed.success, Math.max(timeoutOf(valid), DEFAULT_TIMEOUT))
    if (Result.isFailure(driver)) return yield* invalid(subject, "url", driver.failure)

    const { config, tlsRequestedBy, warnings } = driver.success
    const description = { ...describeParsedUrl(parsed.success), tlsRequestedBy }
    for (const warning of warnings) yield* Effect.logWarning(`The store ${description.label} ${warning}`)
    const layer = PgClient.layer({ ...config, maxConnections: valid.maxConnections })
    const services = yield* runDetached(Layer.buildWithScope(layer, yield* Scope.Scope)).pipe(
      Effect.mapError((error) => toStoreError(description, explain(error))),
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
    yield* requireObject(subject, options)
    const valid = yield* SettingsSchema.validate(SettingsSchema.struct<O>(fields, ...rules), options, subject)
    const sql = yield* PgClient.PgClient
    return [{ ...describeClient(sql.config), sql }, valid]
  })
