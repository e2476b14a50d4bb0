/** Validates a cache's options, and what its hooks return. */
import * as Predicate from "effect/Predicate"
import * as Schema from "effect/Schema"
import type { Lifetime, Options, Settings } from "../../ResultCache.ts"
import { coalesceFields } from "../coalesce/singleFlight.ts"
import * as Field from "../options/fields.ts"
import { invalidOptions } from "../options/validate.ts"
import { millisOr, toMillis } from "../time/duration.ts"
import type { LifetimeMillis, StoreLimits } from "./store.ts"

const fields: Field.FieldsOf<Settings> = {
  // A much larger `Map` fails when keys are added and deleted continually.
  maxSize: Field.count(1, 5_000_000),
  maxWeight: Schema.optional(Field.positive),
  eviction: Schema.optional(Field.oneOf("lru", "lfu", "fifo")),
  ttl: Schema.optional(Field.duration),
  staleWhileRevalidate: Schema.optional(Field.duration),
  staleIfError: Schema.optional(Field.duration),
  maxRefreshes: Schema.optional(Field.count(1)),
  ...coalesceFields
}

export const cacheOptions: Schema.Codec<Options<unknown, unknown, unknown>> = Field.struct(
  { name: Field.name, ...fields, ...Field.classifier, weigh: Field.callback(), lifetime: Field.callback() },
  ({ maxWeight, weigh }) => maxWeight !== undefined && weigh === undefined && ["weigh", "is required with maxWeight"]
)

export const limitsOf = (settings: Settings): StoreLimits => ({
  maxSize: settings.maxSize,
  maxWeight: settings.maxWeight ?? Infinity,
  eviction: settings.eviction ?? "lru",
  ttl: millisOr(settings.ttl, Infinity),
  staleWhileRevalidate: millisOr(settings.staleWhileRevalidate, 0),
  staleIfError: millisOr(settings.staleIfError, 0)
})

const lifetimeKeys = ["ttl", "staleWhileRevalidate", "staleIfError"] as const

const isLifetimeKey = (key: string): boolean => lifetimeKeys.some((name) => name === key)

const invalid = (policy: string, path: ReadonlyArray<string>, message: string) =>
  invalidOptions(policy, [{ path, message }])

/**
 * Converts one value's lifetime to milliseconds, and throws if it is invalid. A negative duration counts as zero,
 * because it is often computed from a date that the dependency sent.
 */
export const parseLifetime = (policy: string, lifetime: Lifetime | undefined): Partial<LifetimeMillis> | undefined => {
  if (lifetime === undefined) return undefined
  if (!Predicate.isObject(lifetime) || !Object.keys(lifetime).every(isLifetimeKey)) {
    throw invalid(policy, ["lifetime"], `must be an object with any of ${lifetimeKeys.join(", ")}, and nothing else`)
  }
  const result: Partial<LifetimeMillis> = {}
  for (const name of lifetimeKeys) {
    if (lifetime[name] === undefined) continue
    const millis = toMillis(lifetime[name])
    if (Number.isNaN(millis)) throw invalid(policy, ["lifetime", name], "must be a duration, such as 30 seconds")
    result[name] = Math.max(0, millis)
  }
  return result
}

/** Returns the result of `weigh`, and throws if it is not a valid weight. */
export const checkWeight = (policy: string, weight: number): number => {
  if (Number.isFinite(weight) && weight >= 0) return weight
  throw invalid(policy, ["weigh"], "must return a finite number of zero or more")
}
