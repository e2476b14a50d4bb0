import { Coalesce, type InvalidOptions, ResultCache } from "@seawall/core"
import { SettingsSchema } from "@seawall/core/config"
import { HttpRules } from "@seawall/core/http"
import * as Clock from "effect/Clock"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Option from "effect/Option"
import * as Predicate from "effect/Predicate"
import type * as Scope from "effect/Scope"
import type { CacheConfig, PoolConfig } from "../config/pool.ts"
import type { ProxyRequest } from "../proxy/proxyRequest.ts"
import type { Failure, Fetch, WholeReply } from "../proxy/reply.ts"
import { fingerprint, isPlainGet } from "./identity.ts"
import { lifetimeOf, notStored } from "./lifetime.ts"
import { type Found, lookUp, type Send, type Shared } from "./lookup.ts"

export interface Sharing {
  readonly fetch: Fetch
  readonly cacheStats: Effect.Effect<ResultCache.Stats | null>
}

const MIB = 1024 * 1024

/** Gives a request what a lookup found, or sends it after all, with the pool's whole deadline, if that was another's. */
const claim = (found: Found, waited: Duration.Duration, request: ProxyRequest, send: Send): ReturnType<Fetch> => {
  if (found._tag === "Shared") return Effect.map(Clock.currentTimeMillis, (now) => withAge(found, now, waited))
  return found.owner === request ? Effect.succeed(found.reply) : send(request)
}

/** An answer from before the request came is marked with its `Age`. */
const withAge = ({ reply, receivedAt }: Shared, now: number, waited: Duration.Duration): WholeReply => {
  if (receivedAt >= now - Duration.toMillis(waited) - 1) return reply
  const age = (parseInt(reply.headers.age ?? "") || 0) + Math.floor((now - receivedAt) / 1000)
  return { ...reply, headers: { ...reply.headers, age: String(age) } }
}

const readOnly: ReadonlySet<string> = new Set(["GET", "HEAD", "OPTIONS", "TRACE", "QUERY"])

/** A way to share answers. */
interface Sharer extends Pick<Sharing, "cacheStats"> {
  readonly maxBodyBytes: number
  /** Answers a plain GET from `lookup`, or from that of another request with the same key. */
  readonly read: (request: ProxyRequest, key: string, lookup: Effect.Effect<Found, Failure>) => ReturnType<Fetch>
  /** Notes that a write to a path may have taken effect. */
  readonly wrote: (path: string) => void
}

interface Entry {
  readonly found: Found
  readonly lifetime: ResultCache.Lifetime
  /** How many writes the pool had seen when the lookup began. */
  readonly writes: number
}

const caching = Effect.fnUntraced(function* (
  name: string,
  config: CacheConfig,
  send: Send
): Effect.fn.Return<Sharer, InvalidOptions, Scope.Scope> {
  const { maxSize = 10_000, maxBytes = 64 * MIB, maxBodyBytes = MIB, eviction } = config
  const answers = yield* ResultCache.make<string, Entry, Failure>({
    name,
    maxSize,
    maxWeight: maxBytes,
    eviction,
    weigh: ({ found: { reply } }) => JSON.stringify(reply.headers).length + ("body" in reply ? reply.body.length : 0),
    lifetime: ({ lifetime }) => lifetime,
    classifyResult: ({ found }) => HttpRules.classifyStatus(found.reply.status)
  })
  // A path has an answer for each fingerprint. Its edition is part of their keys, so one step makes them all unreachable.
  const editions = yield* ResultCache.make<string, number>({ name: `${name}/paths`, maxSize })
  let lastEdition = 0
  const newEdition = Effect.sync(() => ++lastEdition)
  let writes = 0

  const read: Sharer["read"] = (request, key, lookup) => {
    const writesBefore = writes
    const fill = Effect.suspend(() => {
      const began = writes
      return Effect.map(lookup, (found) => ({
        found,
        lifetime: found._tag === "Shared" ? lifetimeOf(request.received, found.reply, config) : notStored,
        writes: began
      }))
    })
    const finding = Effect.flatMap(editions.through(newEdition, request.path), (edition) =>
      answers.through(fill, `${edition} ${key}`)
    )
    // An answer that may not be kept has no leave to be older than a write, whatever path that went to.
    const isOutdated = (entry: Entry): boolean =>
      entry.writes < writesBefore &&
      entry.found._tag === "Shared" &&
      SettingsSchema.toMillis(entry.lifetime.ttl ?? 0) === 0
    const current = Effect.flatMap(finding, (entry) => (isOutdated(entry) ? finding : Effect.succeed(entry)))
    return Effect.flatMap(Effect.timed(current), ([waited, { found }]) => claim(found, waited, request, send))
  }
  const wrote = (path: string): void => {
    writes++
    Effect.runSync(editions.invalidate(path))
  }
  return { read, wrote, maxBodyBytes, cacheStats: answers.stats }
})

const coalescing = Effect.fnUntraced(function* (
  name: string,
  maxBodyBytes: number,
  send: Send
): Effect.fn.Return<Sharer, InvalidOptions, Scope.Scope> {
  const lookups = yield* Coalesce.make<string, Found, Failure>({ name })
  // A write can change what any path gives, so no request joins a lookup from before one.
  let writes = 0
  return {
    read: (request, key, lookup) =>
      Effect.flatMap(Effect.timed(lookups.through(lookup, `${writes} ${key}`)), ([waited, found]) =>
        claim(found, waited, request, send)
      ),
    wrote: () => void writes++,
    maxBodyBytes,
    cacheStats: Effect.succeed(null)
  }
})

/** Puts a pool's `cache` or `coalesce`, if it has either, in front of `send`. */
export const makeSharing = Effect.fnUntraced(function* (
  name: string,
  { cache, coalesce = false }: PoolConfig,
  send: Send
): Effect.fn.Return<Sharing, InvalidOptions, Scope.Scope> {
  if (cache === undefined && coalesce === false) return { fetch: send, cacheStats: Effect.succeed(null) }
  const { read, wrote, maxBodyBytes, cacheStats } = yield* cache === undefined
    ? coalescing(name, (Predicate.isBoolean(coalesce) ? undefined : coalesce.maxBodyBytes) ?? MIB, send)
    : caching(name, cache, send)
  // Requests whose last answer could not be shared, and which would wait for each other in vain.
  const apart = yield* ResultCache.make<string, true>({ name: `${name}/unshared`, maxSize: 10_000, ttl: "5 seconds" })

  const write: Fetch = (request) =>
    Effect.onExitPrimitive(send(request), (exit) => {
      // Even a write that seemed to fail may have happened, and one that is still answering may not have yet.
      wrote(request.path)
      if (Exit.isSuccess(exit) && exit.value.state === "open") exit.value.whenOver(() => wrote(request.path))
      return undefined
    })

  const fetch: Fetch = (request) => {
    if (!readOnly.has(request.method)) return write(request)
    if (!isPlainGet(request)) return send(request)
    const key = fingerprint(request)
    // A failure says nothing of the next answer, and must not keep a request from a stale one.
    const lookup = Effect.tap(lookUp(send, request, maxBodyBytes), (found) =>
      found._tag === "Unshared" &&
      found.reply.state !== "broken" &&
      HttpRules.classifyStatus(found.reply.status) === "success"
        ? apart.set(key, true)
        : Effect.void
    )
    return Effect.flatMap(apart.get(key), (known) =>
      Option.isSome(known) ? send(request) : read(request, key, lookup)
    )
  }
  return { fetch, cacheStats }
})
