/** The options that the stores on Postgres share. */
import type { DurationInput } from "@seawall/core"
import { SettingsSchema } from "@seawall/core/settings"
import type * as Redacted from "effect/Redacted"
import * as Schema from "effect/Schema"

/** How to reach the database. */
export interface ConnectionOptions {
  /** A postgres:// or postgresql:// URL. If it has no password, that of PGPASSWORD is used. */
  readonly url: string | Redacted.Redacted
  /** The most connections to hold open. The default is 10. */
  readonly maxConnections?: number | undefined
}

export interface DatabaseOptions {
  /** The schema that holds the tables. The default is the URL's `seawall_schema`, or else the search path's. */
  readonly schema?: string | undefined
  /** Whether to refuse every write. The default is false. */
  readonly readOnly?: boolean | undefined
  /** Whether to make the tables, and `schema`, if they are not there. The default is true, unless `readOnly`. */
  readonly create?: boolean | undefined
  /** How long to wait for one answer, besides a second for each MiB that it moves. The default is 5 seconds. */
  readonly timeout?: DurationInput | undefined
  /** How long to go on trying while the server is away or a run is locked. The default is 15 seconds. */
  readonly retryFor?: DurationInput | undefined
}

export const DEFAULT_TIMEOUT = 5000

/** In milliseconds. */
export const timeoutOf = ({ timeout }: DatabaseOptions): number => SettingsSchema.toMillis(timeout ?? DEFAULT_TIMEOUT)

export const SCHEMA_NAME = "a name of 1 to 63 printable ASCII characters"
export const isSchemaName = (text: string): boolean => /^[ -~]{1,63}$/.test(text)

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
