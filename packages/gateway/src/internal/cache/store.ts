/** Where a pool's cache stores its responses. */
import { type InvalidOptions, ResultCache } from "@seawall/core"
import { HttpRules } from "@seawall/core/http"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { Failure } from "../proxy/upstreamFailed.ts"
import { digest } from "./cacheKey.ts"
import type { Lifetimes } from "./freshness.ts"
import type { LookupResult, Reusable } from "./lookup.ts"
import type { CacheSettings } from "./make.ts"

/** The result of a lookup, and what the cache may do with it. */
export interface CacheEntry {
  /** A failure is a value here only when no stale response may be served in its place. */
  readonly result: LookupResult | { readonly _tag: "Failed"; readonly failure: Failure }
  /** Undefined if the result is not storable. */
  readonly lifetimes: Lifetimes | undefined
  /** Whether a stale response may be served in place of this result, if it is a failure. */
  readonly staleAllowed: boolean
  /** How many writes the pool had seen when the lookup began. */
  readonly writes: number
}

export interface StorableEntry extends CacheEntry {
  readonly result: Reusable
  readonly lifetimes: Lifetimes
}

export const isStorable = (entry: CacheEntry): entry is StorableEntry =>
  entry.result._tag === "Reusable" && entry.lifetimes !== undefined

export const isFailed = ({ result }: CacheEntry): boolean =>
  result._tag === "Failed" || HttpRules.classifyStatus(result.status) !== "success"

/** How long a stale response stays if it has a validator, with which it can be revalidated. */
const STALE_RETENTION = 60 * 60 * 1000

/** `ResultCache` stores nothing that has a `ttl` of zero. With this `ttl` it stores what is stale from the start. */
const ALREADY_STALE = Number.MIN_VALUE

const lifetimeOf = (entry: CacheEntry): ResultCache.Lifetime => {
  if (!isStorable(entry)) return { ttl: 0 }
  const { lifetimes } = entry
  const { initialAge, conditions } = entry.result.policy
  const freshUntil = Math.max(lifetimes.fresh, initialAge)
  const staleWhileRevalidate = Math.max(0, lifetimes.whileRevalidating - freshUntil)
  const staleIfError = Math.max(conditions.length > 0 ? STALE_RETENTION : 0, lifetimes.onError - freshUntil)
  const ttl = freshUntil - initialAge || (staleWhileRevalidate + staleIfError > 0 ? ALREADY_STALE : 0)
  return { ttl, staleWhileRevalidate, staleIfError }
}

/** Whether the cache stores an entry, unless it is too large. */
export const shouldStore = (entry: CacheEntry): boolean => !isFailed(entry) && lifetimeOf(entry).ttl !== 0

/** About what an entry takes beside its body and its headers' text: its key, its objects and its list nodes. */
const OVERHEAD = 2048

export const weightOf = ({ result }: CacheEntry): number =>
  result._tag === "Reusable"
    ? OVERHEAD + JSON.stringify(result.response.headers).length + result.response.body.length
    : 0

export interface CacheStore {
  readonly entries: ResultCache.ResultCache<string, CacheEntry, Failure>
  /** A path has a response for each key and variant. Its generation is in all their keys, so one step invalidates them. */
  readonly generationOf: (path: string) => Effect.Effect<number>
  readonly invalidatePath: (path: string) => void
  readonly resize: Effect.Effect<void>
}

export const makeCacheStore = Effect.fnUntraced(function* (
  name: string,
  settings: () => CacheSettings
): Effect.fn.Return<CacheStore, InvalidOptions, Scope.Scope> {
  const bounds = () => ({ maxSize: settings().maxSize, maxWeight: settings().maxBytes, eviction: settings().eviction })
  const entries = yield* ResultCache.make<string, CacheEntry, Failure>({
    name,
    ...bounds(),
    weigh: weightOf,
    lifetime: lifetimeOf,
    // A stale response is kept, for revalidation, for longer than it may be served in place of a failure.
    classifyResult: (entry) => (isFailed(entry) ? (entry.staleAllowed ? "failure" : "neutral") : "success")
  })
  const generations = yield* ResultCache.make<string, number>({ name: `${name}/paths`, maxSize: settings().maxSize })
  let lastGeneration = 0
  const newGeneration = Effect.sync(() => ++lastGeneration)
  return {
    entries,
    generationOf: (path) => generations.through(newGeneration, digest(path)),
    invalidatePath: (path) => Effect.runSync(generations.invalidate(digest(path))),
    resize: Effect.suspend(() =>
      Effect.andThen(entries.reconfigure(bounds()), generations.reconfigure({ maxSize: settings().maxSize }))
    ).pipe(Effect.orDie)
  }
})
