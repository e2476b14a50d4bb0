import { Coalesce, Deadline, type DurationInput, type InvalidOptions, ResultCache } from "@seawall/core"
import { SettingsSchema } from "@seawall/core/config"
import { HttpRules } from "@seawall/core/http"
import * as Clock from "effect/Clock"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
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

/** Gives a request what a lookup found, or sends it after all, with the time that it has left, if that was another's. */
const claim = (finding: Effect.Effect<Found, Failure>, request: ProxyRequest, send: Send, deadline: DurationInput) =>
  Effect.flatMap(Effect.timed(finding), ([waited, found]): ReturnType<Fetch> => {
    if (found._tag === "Shared") return Effect.map(Clock.currentTimeMillis, (now) => withAge(found, now, waited))
    if (found.owner === request) return Effect.succeed(found.reply)
    return Deadline.within(send(request), SettingsSchema.toMillis(deadline) - Duration.toMillis(waited))
  })

/** An answer from before the request came is marked with its `Age`. */
const withAge = ({ reply, receivedAt }: Shared, now: number, waited: Duration.Duration): WholeReply => {
  if (receivedAt >= now - Duration.toMillis(waited) - 1) return reply
  const age = (parseInt(reply.headers.age ?? "") || 0) + Math.floor((now - receivedAt) / 1000)
  return { ...reply, headers: { ...reply.headers, age: String(age) } }
}

const readOnly: ReadonlySet<string> = new Set(["GET", "HEAD", "OPTIONS", "TRACE", "QUERY"])

const caching = Effect.fnUntraced(function* (name: string, config: CacheConfig, deadline: DurationInput, send: Send) {
  const { maxSize = 10_000, maxBytes = 64 * MIB, maxBodyBytes = MIB, eviction } = config
  const answers = yield* ResultCache.make<string, Found & { readonly lifetime: ResultCache.Lifetime }, Failure>({
    name,
    maxSize,
    maxWeight: maxBytes,
    eviction,
    weigh: ({ reply }) => JSON.stringify(reply.headers).length + ("body" in reply ? reply.body.length : 0),
    lifetime: ({ lifetime }) => lifetime,
    classifyResult: ({ reply }) => HttpRules.classifyStatus(reply.status)
  })
  // A path has an answer for each fingerprint. Its edition is part of their keys, so one step makes them all unreachable.
  const editions = yield* ResultCache.make<string, number>({ name: `${name}/paths`, maxSize })
  let lastEdition = 0
  const newEdition = Effect.sync(() => ++lastEdition)

  const fetch: Fetch = (request) => {
    if (!readOnly.has(request.method)) {
      // Even a write that seemed to fail may have happened.
      return Effect.ensuring(send(request), editions.invalidate(request.path))
    }
    if (!isPlainGet(request)) return send(request)
    const lookup = Effect.map(lookUp(send, request, maxBodyBytes), (found) => ({
      ...found,
      lifetime: found._tag === "Shared" ? lifetimeOf(request.received, found.reply, config) : notStored
    }))
    const finding = Effect.flatMap(editions.through(newEdition, request.path), (edition) =>
      answers.through(lookup, `${edition} ${fingerprint(request)}`)
    )
    return claim(finding, request, send, deadline)
  }
  return { fetch, cacheStats: answers.stats }
})

const coalescing = Effect.fnUntraced(function* (
  name: string,
  maxBodyBytes: number,
  deadline: DurationInput,
  send: Send
) {
  const lookups = yield* Coalesce.make<string, Found, Failure>({ name })
  const fetch: Fetch = (request) => {
    if (!isPlainGet(request)) return send(request)
    const finding = lookups.through(lookUp(send, request, maxBodyBytes), `${fingerprint(request)} ${request.path}`)
    return claim(finding, request, send, deadline)
  }
  return { fetch, cacheStats: Effect.succeed(null) }
})

/** Puts a pool's `cache` or `coalesce`, if it has either, in front of `send`. */
export const makeSharing = (
  name: string,
  { cache, coalesce = false, deadline }: PoolConfig & { readonly deadline: DurationInput },
  send: Send
): Effect.Effect<Sharing, InvalidOptions, Scope.Scope> => {
  if (cache !== undefined) return caching(name, cache, deadline, send)
  if (coalesce === false) return Effect.succeed({ fetch: send, cacheStats: Effect.succeed(null) })
  return coalescing(name, (Predicate.isBoolean(coalesce) ? undefined : coalesce.maxBodyBytes) ?? MIB, deadline, send)
}
