import * as Predicate from "effect/Predicate"
import * as Schema from "effect/Schema"
import { coalesceFields, type CoalesceSettings } from "../coalesce/settings.ts"
import type { Definition } from "../options/definition.ts"
import * as Field from "../options/fields.ts"
import { invalidOptions } from "../options/validate.ts"
import type { Classifier } from "../pipeline/hooks.ts"
import { type DurationInput, millisOr, toMillis } from "../time/duration.ts"
import type { Eviction } from "./eviction.ts"
import type { StoreLimits, LifetimeMillis } from "./store.ts"

/** How long a value may be used. Both stale windows start when `ttl` ends. */
export interface Lifetime {
  /** How long a value is fresh. Zero means that it is not stored. By default it is fresh until it is evicted. */
  readonly ttl?: DurationInput | undefined
  /** How long a stale value is served at once, while it is refreshed in the background. The default is 0. */
  readonly staleWhileRevalidate?: DurationInput | undefined
  /** How long a stale value stands in for a lookup that fails. The default is 0. */
  readonly staleIfError?: DurationInput | undefined
}

export interface CacheSettings extends Lifetime, CoalesceSettings {
  /** How many values are kept. */
  readonly maxSize: number
  /** The most that they may weigh together, by `weigh`. By default there is no bound. */
  readonly maxWeight?: number | undefined
  /** Which value makes room: the least recently used (the default), the least frequently used, or the first in. */
  readonly eviction?: Eviction | undefined
  /** How many background refreshes may run at once. The default is 100. */
  readonly maxRefreshes?: number | undefined
}

export interface CacheHooks<K, A, E> extends Classifier<A, E> {
  /** What a value counts for against `maxWeight`, such as its size in bytes. */
  readonly weigh?: ((value: A, key: K) => number) | undefined
  /** One value's own lifetime. What it leaves out comes from the cache's settings. */
  readonly lifetime?: ((value: A, key: K) => Lifetime | undefined) | undefined
}

const fields: Field.FieldsOf<CacheSettings> = {
  // A `Map` of much more than this cannot go on adding keys while it deletes others.
  maxSize: Field.count(1, 5_000_000),
  maxWeight: Schema.optional(Field.positive),
  eviction: Schema.optional(Field.oneOf("lru", "lfu", "fifo")),
  ttl: Schema.optional(Field.duration),
  staleWhileRevalidate: Schema.optional(Field.duration),
  staleIfError: Schema.optional(Field.duration),
  maxRefreshes: Schema.optional(Field.count(1)),
  ...coalesceFields
}

type AnyHooks = CacheHooks<unknown, unknown, unknown>

export const definition: Definition<CacheSettings, AnyHooks> = {
  settings: Field.struct(fields),
  options: Field.struct<CacheSettings & AnyHooks & { readonly name: string }>(
    { name: Field.name, ...fields, ...Field.classifier, weigh: Field.callback(), lifetime: Field.callback() },
    ({ maxWeight, weigh }) => maxWeight !== undefined && weigh === undefined && ["weigh", "is required with maxWeight"]
  )
}

export const limitsOf = (settings: CacheSettings): StoreLimits => ({
  maxSize: settings.maxSize,
  maxWeight: settings.maxWeight ?? Infinity,
  eviction: settings.eviction ?? "lru",
  ttl: millisOr(settings.ttl, Infinity),
  staleWhileRevalidate: millisOr(settings.staleWhileRevalidate, 0),
  staleIfError: millisOr(settings.staleIfError, 0)
})

const lifetimeKeys = ["ttl", "staleWhileRevalidate", "staleIfError"] as const

const invalidOption = (policy: string, path: ReadonlyArray<string>, message: string) =>
  invalidOptions(policy, [{ path, message }])

/**
 * One value's own lifetime in milliseconds. It throws if that is not one. A negative span counts as zero, since it is
 * often reckoned from a date that the dependency gave.
 */
export const toLifetimeMillis = (
  policy: string,
  lifetime: Lifetime | undefined
): Partial<LifetimeMillis> | undefined => {
  if (lifetime === undefined) return undefined
  if (
    !Predicate.isObject(lifetime) ||
    Object.keys(lifetime).some((key) => !lifetimeKeys.some((name) => name === key))
  ) {
    throw invalidOption(
      policy,
      ["lifetime"],
      `must be an object with any of ${lifetimeKeys.join(", ")}, and nothing else`
    )
  }
  const result: { -readonly [K in keyof LifetimeMillis]?: number } = {}
  for (const name of lifetimeKeys) {
    if (lifetime[name] === undefined) continue
    const millis = toMillis(lifetime[name])
    if (Number.isNaN(millis)) throw invalidOption(policy, ["lifetime", name], "must be a duration, such as 30 seconds")
    result[name] = Math.max(0, millis)
  }
  return result
}

/** What `weigh` returned. It throws if that is not a weight. */
export const checkWeight = (policy: string, weight: number): number => {
  if (Number.isFinite(weight) && weight >= 0) return weight
  throw invalidOption(policy, ["weigh"], "must return a finite number of zero or more")
}
