import * as Schema from "effect/Schema"
import * as Field from "../options/fields.ts"
import { type Backoff, backoffFields, type BackoffSettings, makeBackoff } from "../retry/backoff.ts"

export interface ReconnectSettings extends BackoffSettings {
  /** Attempts to connect before the waiting callers are given the error, counting the first. The default is 5. */
  readonly maxAttempts?: number | undefined
  /** Runs a call again on the new connection after a connection error. The default is false. */
  readonly rerun?: boolean | undefined
  /** How many times one call may be run again. The default is 1. */
  readonly maxReruns?: number | undefined
}

export const reconnectFields: Field.FieldsOf<ReconnectSettings> = {
  maxAttempts: Schema.optional(Field.count(1)),
  ...backoffFields,
  rerun: Schema.optional(Field.flag),
  maxReruns: Schema.optional(Field.count(1))
}

export interface ReconnectConfig {
  readonly maxAttempts: number
  readonly backoff: Backoff
  readonly rerun: boolean
  readonly maxReruns: number
}

export const resolve = (settings: ReconnectSettings): ReconnectConfig => ({
  maxAttempts: settings.maxAttempts ?? 5,
  backoff: makeBackoff(settings),
  rerun: settings.rerun ?? false,
  maxReruns: settings.maxReruns ?? 1
})
