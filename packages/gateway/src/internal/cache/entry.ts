/** An entry of a pool's cache: whether it is stored, for how long, and what it weighs. */
import type { ResultCache } from "@seawall/core"
import { HttpRules } from "@seawall/core/http"
import type { Failure } from "../proxy/upstreamFailed.ts"
import type { Lifetimes } from "./freshness.ts"
import type { LookupResult, Reusable } from "./lookup.ts"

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

export const lifetimeOf = (entry: CacheEntry): ResultCache.Lifetime => {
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
