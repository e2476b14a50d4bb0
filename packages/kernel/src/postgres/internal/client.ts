/** The client that a store works through, with the store's options once they have been checked. */
import * as PgClient from "@effect/sql-pg/PgClient"
import { InvalidOptions } from "@seawall/core"
import { SettingsSchema } from "@seawall/core/config"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Predicate from "effect/Predicate"
import * as Redacted from "effect/Redacted"
import * as Result from "effect/Result"
import * as Schema from "effect/Schema"
import * as Scope from "effect/Scope"
import type * as SqlClient from "effect/sql/SqlClient"
import type { RunStoreError } from "../../RunErrors.ts"
import { explain, toStoreError } from "./errors.ts"
import { type ConnectionOptions, type DatabaseOptions, DEFAULT_TIMEOUT, timeoutOf } from "./options.ts"
import { detached } from "./session.ts"
import { tlsOf } from "./tls.ts"
import { parseUrl } from "./url.ts"

export interface Client {
  readonly sql: PgClient.PgClient
  /** Where it leads, with no password. */
  readonly label: string
}

interface OwnClient extends Client {
  readonly services: Context.Context<PgClient.PgClient | SqlClient.SqlClient>
}

const invalid = (policy: string, option: string, message: string): InvalidOptions =>
  new InvalidOptions({
    policy,
    problems: [{ option, message }],
    message: `Invalid options for ${JSON.stringify(policy)}: ${option} ${message}`
  })

/** The usual check quotes a wrong value, and this one is likely to be a URL. */
const requireObject = (subject: string, options: unknown): Effect.Effect<void, InvalidOptions> =>
  Predicate.isObject(options) && !(options instanceof URL)
    ? Effect.void
    : Effect.fail(invalid(subject, "options", "must be a set of options"))

/** A pool of connections to the URL among the options. */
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
    const address = parseUrl(valid.url)
    if (Result.isFailure(address)) return yield* invalid(subject, "url", address.failure)

    const { url, label, keys } = address.success
    const tls = tlsOf(Redacted.value(url))
    if (Result.isFailure(tls)) return yield* invalid(subject, "url", tls.failure)
    const password = keys.has("password") ? undefined : process.env["PGPASSWORD"]
    const layer = PgClient.layer({
      url: Redacted.make(tls.success.url),
      ssl: tls.success.ssl,
      password: password ? Redacted.make(password) : undefined,
      maxConnections: valid.maxConnections,
      connectTimeout: keys.has("connect_timeout") ? undefined : Math.max(timeoutOf(valid), DEFAULT_TIMEOUT),
      keepAlive: "10 seconds",
      // effect/cluster keeps its leases in local time, which jumps back an hour when summer time ends.
      startupParameters: { TimeZone: "UTC", ...(keys.has("application_name") ? {} : { application_name: "seawall" }) }
    })
    const services = yield* detached(Layer.buildWithScope(layer, yield* Scope.Scope)).pipe(
      Effect.mapError((error) => toStoreError(label, explain(error))),
      Effect.uninterruptible
    )
    return [{ sql: Context.get(services, PgClient.PgClient), label, services }, valid]
  })

const labelOf = ({ url, host, port, database }: PgClient.PgClientConfig): string =>
  url === undefined
    ? `postgres://${host ?? "localhost"}:${port ?? 5432}/${database ?? ""}`
    : Result.match(parseUrl(url), { onSuccess: ({ label }) => label, onFailure: () => "postgres://" })

/** The application's client. */
export const givenClient = <O>(
  subject: string,
  options: O,
  fields: SettingsSchema.FieldsOf<O>,
  ...rules: ReadonlyArray<SettingsSchema.Rule<O>>
): Effect.Effect<readonly [Client, O], InvalidOptions, PgClient.PgClient> =>
  Effect.gen(function* () {
    yield* requireObject(subject, options)
    const valid = yield* SettingsSchema.validate(SettingsSchema.struct<O>(fields, ...rules), options, subject)
    const sql = yield* PgClient.PgClient
    return [{ sql, label: labelOf(sql.config) }, valid]
  })
