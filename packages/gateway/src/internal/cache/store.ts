/** Where a pool's cache keeps its answers. */
import { type InvalidOptions, ResultCache } from "@seawall/core"
import { HttpRules } from "@seawall/core/http"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { Failure } from "../proxy/upstreamFailed.ts"
import { digest } from "./cacheKey.ts"
import type { Lifetimes } from "./freshness.ts"
import type { Found, Shared } from "./lookup.ts"
import type { Settings } from "./make.ts"

/** What a lookup ended with. */
export interface Entry {
  /** A failure is a value here only when no stored answer may stand in for it. */
  readonly found: Found | { readonly _tag: "Failed"; readonly failure: Failure }
  /** Only an answer that has uses is kept. */
  readonly uses: Lifetimes | undefined
  /** Whether a stored answer may stand in for this one, if it is a failure. */
  readonly replaceable: boolean
  /** How many writes the pool had seen when the lookup began. */
  readonly writes: number
}

export interface Kept extends Entry {
  readonly found: Shared
  readonly uses: Lifetimes
}

export const isKept = (entry: Entry): entry is Kept => entry.found._tag === "Shared" && entry.uses !== undefined

export const isFailed = ({ found }: Entry): boolean =>
  found._tag === "Failed" || HttpRules.classifyStatus(found.status) !== "success"

/** How long a stale answer stays if it has a validator, with which the upstream can confirm it. */
const KEPT_STALE = 60 * 60 * 1000

/** A cache stores nothing that has a `ttl` of zero. With this it stores what is stale from the start. */
const NO_TIME = Number.MIN_VALUE

const lifetimeOf = (entry: Entry): ResultCache.Lifetime => {
  if (!isKept(entry)) return { ttl: 0 }
  const { uses } = entry
  const { initialAge, conditions } = entry.found.terms
  const freshUntil = Math.max(uses.fresh, initialAge)
  const staleWhileRevalidate = Math.max(0, uses.whileRevalidating - freshUntil)
  const staleIfError = Math.max(conditions.length > 0 ? KEPT_STALE : 0, uses.onError - freshUntil)
  const ttl = freshUntil - initialAge || (staleWhileRevalidate + staleIfError > 0 ? NO_TIME : 0)
  return { ttl, staleWhileRevalidate, staleIfError }
}

/** Whether an entry is one that the cache stores, if it has the room. */
export const isStored = (entry: Entry): boolean => !isFailed(entry) && lifetimeOf(entry).ttl !== 0

/** About what an entry takes beside its body and its headers' text: its key, its objects and its places in lists. */
const OVERHEAD = 2048

export const weightOf = ({ found }: Entry): number =>
  found._tag === "Shared" ? OVERHEAD + JSON.stringify(found.reply.headers).length + found.reply.body.length : 0

export interface CacheStore {
  readonly answers: ResultCache.ResultCache<string, Entry, Failure>
  /** A path has an answer for each kind of request. Its edition is part of their keys, so one step drops them all. */
  readonly generationOf: (path: string) => Effect.Effect<number>
  readonly drop: (path: string) => void
  readonly resize: Effect.Effect<void>
}

export const makeShelf = Effect.fnUntraced(function* (
  name: string,
  settings: () => Settings
): Effect.fn.Return<CacheStore, InvalidOptions, Scope.Scope> {
  const bounds = () => ({ maxSize: settings().maxSize, maxWeight: settings().maxBytes, eviction: settings().eviction })
  const answers = yield* ResultCache.make<string, Entry, Failure>({
    name,
    ...bounds(),
    weigh: weightOf,
    lifetime: lifetimeOf,
    // A stale answer is kept for longer than it may stand in for a failure.
    classifyResult: (entry) => (isFailed(entry) ? (entry.replaceable ? "failure" : "neutral") : "success")
  })
  const editions = yield* ResultCache.make<string, number>({ name: `${name}/paths`, maxSize: settings().maxSize })
  let lastEdition = 0
  const newEdition = Effect.sync(() => ++lastEdition)
  return {
    answers,
    generationOf: (path) => editions.through(newEdition, digest(path)),
    drop: (path) => Effect.runSync(editions.invalidate(digest(path))),
    resize: Effect.suspend(() =>
      Effect.andThen(answers.reconfigure(bounds()), editions.reconfigure({ maxSize: settings().maxSize }))
    ).pipe(Effect.orDie)
  }
})
