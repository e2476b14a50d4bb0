/** The schema and defaults of the settings of `RedisSharing`. */
import * as Predicate from "effect/Predicate"
import * as Schema from "effect/Schema"
import type { Settings } from "../../redis/RedisSharing.ts"
import * as Field from "../options/fields.ts"
import type { FieldsOf, Rule } from "../options/fields.ts"
import { millisOr } from "../time/duration.ts"

const option = <T>(schema: Schema.Codec<T>, description: string): Schema.optional<Schema.Codec<T>> =>
  Schema.optional(schema.annotate({ description }))

const choice: Schema.Codec<boolean | ReadonlyArray<string>> = Schema.Union([
  Field.flag,
  Schema.Array(Field.name).annotate({ expected: "a list of names" })
])

/** The keys of `RedisSharing.Settings`. Pass `sharingRule` with them. */
export const sharingFields: FieldsOf<Settings> = {
  rateLimiters: option(choice, "Which rate limits are shared: true, false, or a list of names. Default: true."),
  circuitBreakers: option(choice, "Which breakers are shared: true, false, or a list of names. Default: true."),
  whenUnavailable: option(
    Field.oneOf("local", "refuse"),
    "While Redis is down or slow, keep local rate limits or refuse the calls that they cover. Default: local."
  ),
  localShare: option(
    Field.fraction({ zero: false, one: true }),
    "The part of each limit that this node takes while Redis is unavailable. Default: 1 / the nodes last seen."
  ),
  quorum: option(
    Field.count(2),
    "How many other nodes' breakers must be open to open this one. Default: a majority of live nodes, and at least 2."
  ),
  prefix: option(Field.name, "The start of every key in Redis. Default: seawall."),
  timeout: option(Field.positiveDuration, "How long Redis may take before it counts as unavailable. Default: 250ms."),
  connectTimeout: option(Field.positiveDuration, "How long an attempt to connect may take. Default: 2s."),
  syncInterval: option(Field.positiveDuration, "How often this node reads the others' breakers. Default: 500ms.")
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
