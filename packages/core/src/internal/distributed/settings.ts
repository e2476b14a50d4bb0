/** The schema and defaults of the settings of `RedisSharing`. */
import * as Predicate from "effect/Predicate"
import * as Schema from "effect/Schema"
import type { Settings } from "../../redis/RedisSharing.ts"
import * as Field from "../options/fields.ts"
import type { FieldsOf, Rule } from "../options/fields.ts"
import { millisOr } from "../time/duration.ts"

const choice: Schema.Codec<boolean | ReadonlyArray<string>> = Schema.Union([
  Field.flag,
  Schema.Array(Field.name).annotate({ expected: "a list of names" })
])

/** The keys of `RedisSharing.Settings`. Pass `sharingRule` with them. */
export const sharingFields: FieldsOf<Settings> = {
  rateLimiters: Schema.optional(choice),
  circuitBreakers: Schema.optional(choice),
  whenUnavailable: Schema.optional(Field.oneOf("local", "refuse")),
  localShare: Schema.optional(Field.fraction({ zero: false, one: true })),
  quorum: Schema.optional(Field.count(2)),
  prefix: Schema.optional(Field.name),
  timeout: Schema.optional(Field.positiveDuration),
  connectTimeout: Schema.optional(Field.positiveDuration),
  syncInterval: Schema.optional(Field.positiveDuration)
}

/** Rejects a `localShare` that would have no effect. */
export const sharingRule: Rule<Settings> = ({ whenUnavailable, localShare }) =>
  whenUnavailable === "refuse" && localShare !== undefined && ["localShare", "has no effect when calls are refused"]

export const isShared = (selection: Settings["rateLimiters"] = true, name: string): boolean =>
  Predicate.isBoolean(selection) ? selection : selection.includes(name)

/** The times that a node works with, in milliseconds. */
export interface Timing {
  readonly timeout: number
  readonly connectTimeout: number
  readonly syncInterval: number
  /** How long a node counts as live after a heartbeat. It is longer than the longest backoff before a reconnect. */
  readonly lease: number
}

export const timingOf = (settings: Settings): Timing => {
  const timeout = millisOr(settings.timeout, 250)
  const syncInterval = millisOr(settings.syncInterval, 500)
  const lease = Math.ceil(Math.max(3000, 4 * syncInterval) + timeout)
  return { timeout, connectTimeout: millisOr(settings.connectTimeout, 2000), syncInterval, lease }
}
