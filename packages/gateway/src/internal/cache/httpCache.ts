/** A shared cache (RFC 9111) in front of a pool. */
import { type InvalidOptions, ResultCache } from "@seawall/core"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import { errorResponse, renderError } from "../http/errorResponse.ts"
import type { CacheOutcome, RequestContext } from "../http/requestContext.ts"
import type { Fetch, ProxyRequest, Send } from "../proxy/proxyRequest.ts"
import type { Failure } from "../proxy/upstreamFailed.ts"
import type { BufferedResponse, PoolResponse } from "../proxy/upstreamResponse.ts"
import { digest, isPlainRead, RequestKey } from "./cacheKey.ts"
import { isConditional, isNotModified, notModified } from "./conditional.ts"
import {
  type CacheEntry,
  isFailed,
  isStorable,
  lifetimeOf,
  shouldStore,
  type StorableEntry,
  weightOf
} from "./entry.ts"
import {
  acceptsStale,
  type Directives,
  directivesOf,
  lifetimesOf,
  mustRevalidate,
  requiresValidation
} from "./freshness.ts"
import { lookUp, makeVaryHints, monotonicMillis, type Reusable, type VaryHint, withoutTraceHeaders } from "./lookup.ts"
import type { CacheSettings, CacheStrategy } from "./make.ts"

/** Why a request went to the upstream, as `Cache-Status` names it. */
type ForwardReason = "bypass" | "method" | "miss" | "request" | "stale"

/** Records what the cache did, for the log and for the client's `Cache-Status` (RFC 9211). */
const recordCacheStatus = (
  context: RequestContext,
  outcome: CacheOutcome,
  ...parameters: ReadonlyArray<string | false>
): void => {
  context.cache = outcome
  context.cacheStatus = ["seawall", ...parameters.filter((parameter) => parameter !== false)].join("; ")
}

/** The seconds of freshness that are left, which are negative for a stale response. */
const ttl = (millis: number): string => `ttl=${Math.floor(millis / 1000)}`

const notCached = errorResponse(
  504,
  "NotCached",
  "The request allows only a cached answer, and there is none.",
  "proxy_internal_response"
)

/** The response to `only-if-cached` on a miss. */
const respondNotCached = ({ context }: ProxyRequest): Effect.Effect<BufferedResponse> => {
  const { headers, body } = renderError(notCached)
  context.code = notCached.code
  recordCacheStatus(context, "miss", "detail=only-if-cached")
  return Effect.succeed({ status: notCached.status, statusText: notCached.title, headers, body: Buffer.from(body) })
}

/** A request that the cache may be able to serve. */
interface CacheRequest {
  readonly request: ProxyRequest
  readonly requestKey: RequestKey
  readonly directives: Directives
  /** How many writes the pool had seen when the request arrived. */
  readonly writes: number
}

/** The key that a request's response is stored under, and the entry there if it matches the request. */
interface EntryLocation {
  readonly key: string
  readonly stored: StorableEntry | undefined
}

const applyConditions = ({ received }: ProxyRequest, response: BufferedResponse): BufferedResponse =>
  isNotModified(received, response) ? notModified(response) : response

export const makeHttpCache = Effect.fnUntraced(function* (
  name: string,
  settings: () => CacheSettings,
  send: Send
): Effect.fn.Return<CacheStrategy, InvalidOptions, Scope.Scope> {
  const clock = yield* Clock.Clock
  const bounds = () => ({ maxSize: settings().maxSize, maxWeight: settings().maxBytes, eviction: settings().eviction })
  const entries = yield* ResultCache.make<string, CacheEntry, Failure>({
    name,
    ...bounds(),
    weigh: weightOf,
    lifetime: lifetimeOf,
    // A stale response is kept, for revalidation, for longer than it may be served in place of a failure.
    classifyResult: (entry) => (isFailed(entry) ? (entry.staleAllowed ? "failure" : "neutral") : "success")
  })
  // A path has a response for each key and variant. Its generation is in all their keys, so one step invalidates them.
  const generations = yield* ResultCache.make<string, number>({ name: `${name}/paths`, maxSize: settings().maxSize })
  let lastGeneration = 0
  const newGeneration = Effect.sync(() => ++lastGeneration)
  const hints = yield* makeVaryHints(name)
  let writes = 0

  const ageOf = ({ policy, receivedAt }: Reusable): number => policy.initialAge + monotonicMillis(clock) - receivedAt

  const forwardUncached = (request: ProxyRequest, reason: ForwardReason): ReturnType<Fetch> => {
    recordCacheStatus(request.context, reason === "bypass" || reason === "method" ? "bypass" : "miss", `fwd=${reason}`)
    return send(request)
  }

  /** Adapts a response that was fetched for another request. */
  const reuse = (request: ProxyRequest, result: Reusable): BufferedResponse => {
    const response = withoutTraceHeaders(result.response)
    const age = String(Math.floor(ageOf(result) / 1000))
    return applyConditions(request, { ...response, headers: { ...response.headers, age } })
  }

  const hit = (request: ProxyRequest, { result, lifetimes }: StorableEntry): BufferedResponse => {
    const left = lifetimes.fresh - ageOf(result)
    recordCacheStatus(request.context, left > 0 ? "hit" : "stale", "hit", ttl(left))
    return reuse(request, result)
  }

  const peek = (key: string): Effect.Effect<StorableEntry | undefined> =>
    Effect.map(entries.peek(key), (held) =>
      Option.isSome(held) && isStorable(held.value.value) ? held.value.value : undefined
    )

  /**
   * The first response for a key is stored under the key itself. Requests of other variants learn from it which headers
   * matter, and add their own values of those to the key. Returns undefined if the key's responses are not reusable.
   */
  const locate = Effect.fnUntraced(function* ({ request, requestKey }: CacheRequest, known: VaryHint | undefined) {
    const base = `${yield* generations.through(newGeneration, digest(request.path))} ${requestKey.key}`
    const first = yield* peek(base)
    if (first !== undefined && requestKey.matches(first.result.variant)) return { key: base, stored: first }
    const hint = known ?? first?.result.variant.names ?? (yield* hints.get(requestKey.key))
    if (hint === "hitForPass") return undefined
    const key = base + requestKey.valuesOf(hint)
    const other = key === base ? undefined : yield* peek(key)
    return { key, stored: other !== undefined && requestKey.matches(other.result.variant) ? other : undefined }
  })

  const fetchEntry = ({ request, requestKey }: CacheRequest, { stored }: EntryLocation, inBackground: boolean) =>
    Effect.suspend((): Effect.Effect<CacheEntry, Failure> => {
      const began = writes
      const entryOf = (result: CacheEntry["result"]): CacheEntry => ({
        result,
        lifetimes: result._tag === "Reusable" ? lifetimesOf(result.policy, settings()) : undefined,
        staleAllowed: stored !== undefined && (inBackground || ageOf(stored.result) < stored.lifetimes.onError),
        writes: began
      })
      const { maxBodyBytes } = settings()
      const lookup = lookUp(send, { owner: request, requestKey, maxBodyBytes, stored: stored?.result, inBackground })
      return Effect.matchEffect(lookup, {
        onSuccess(result) {
          const entry = entryOf(result)
          const hitForPass = result._tag === "Reusable" && mustRevalidate(result.policy) && !shouldStore(entry)
          return Effect.as(hints.learn(requestKey.key, result, hitForPass), entry)
        },
        onFailure(failure) {
          const entry = entryOf({ _tag: "Failed", failure })
          return stored === undefined || entry.staleAllowed ? Effect.fail(failure) : Effect.succeed(entry)
        }
      })
    })

  /** Responds to a request with the result of its own lookup. */
  const respondFromLookup = (request: ProxyRequest, entry: CacheEntry, reason: ForwardReason): ReturnType<Fetch> => {
    const { result } = entry
    if (result._tag === "Failed") return Effect.fail(result.failure)
    const stored = shouldStore(entry) && weightOf(entry) <= settings().maxBytes
    const outcome = result.status === 304 ? "revalidated" : "miss"
    recordCacheStatus(request.context, outcome, `fwd=${reason}`, `fwd-status=${result.status}`, stored && "stored")
    return Effect.succeed("body" in result.response ? applyConditions(request, result.response) : result.response)
  }

  /** Fetches for a request that cannot use what is stored. It joins no lookup, which could predate the request. */
  const revalidate = (read: CacheRequest, location: EntryLocation, reason: ForwardReason): ReturnType<Fetch> =>
    Effect.flatMap(fetchEntry(read, location, false), (entry) =>
      Effect.andThen(
        isFailed(entry) ? Effect.void : entries.set(location.key, entry),
        respondFromLookup(read.request, entry, reason)
      )
    )

  /** Serves what is stored, or starts or joins a lookup. Calls `retry` if the result does not suit this request. */
  const getOrJoin = (read: CacheRequest, location: EntryLocation, retry: (known?: VaryHint) => ReturnType<Fetch>) => {
    const { request, requestKey } = read
    const { key, stored } = location
    const inBackground = stored !== undefined && ageOf(stored.result) < stored.lifetimes.whileRevalidating
    const reason = stored === undefined ? "miss" : "stale"
    let ownEntry: CacheEntry | undefined
    const lookup = Effect.map(fetchEntry(read, location, inBackground), (entry) => (ownEntry = entry))
    if (!inBackground) recordCacheStatus(request.context, "miss", `fwd=${reason}`)
    return Effect.flatMap(entries.through(lookup, key), (entry): Effect.Effect<PoolResponse, Failure> => {
      const { result } = entry
      if (entry === ownEntry || result._tag === "Failed") return respondFromLookup(request, entry, reason)
      if (result._tag === "NotReusable") return forwardUncached(request, reason)
      if (!requestKey.matches(result.variant)) return retry(result.variant.names)
      if (entry === stored) {
        if (inBackground) return Effect.succeed(hit(request, stored))
        // The request has waited for a refresh that failed, and that began while the response could still be served.
        if (ageOf(result) >= stored.lifetimes.onError) return forwardUncached(request, reason)
        const left = ttl(stored.lifetimes.fresh - ageOf(result))
        recordCacheStatus(request.context, "stale", "fwd=stale", left, "detail=stale-if-error")
        return Effect.succeed(reuse(request, result))
      }
      if (mustRevalidate(result.policy) && !isFailed(entry)) return retry()
      // A response that is not fresh must not predate a write that came before this request, to whatever path.
      if (entry.writes < read.writes && (entry.lifetimes?.fresh ?? 0) <= result.policy.initialAge) return retry()
      recordCacheStatus(request.context, "shared", `fwd=${reason}`, `fwd-status=${result.status}`, "collapsed")
      return Effect.succeed(reuse(request, result))
    })
  }

  /** `known` is the headers that tell the key's variants apart, if an earlier lookup has shown them. */
  const serve = (read: CacheRequest, known: VaryHint | undefined, joinsLeft: number): ReturnType<Fetch> =>
    Effect.flatMap(locate(read, known), (location) => {
      const { request, directives } = read
      const stored = location?.stored
      const age = stored === undefined ? 0 : ageOf(stored.result)
      const needsValidation =
        stored === undefined ? directives.has("no-cache") : requiresValidation(directives, stored.lifetimes, age)
      if (location !== undefined && stored !== undefined && !needsValidation) {
        if (age < stored.lifetimes.fresh) return Effect.map(entries.get(location.key), () => hit(request, stored))
        if (acceptsStale(directives, stored.lifetimes, age)) return Effect.succeed(hit(request, stored))
      }
      if (directives.has("only-if-cached")) return respondNotCached(request)
      if (request.method === "HEAD")
        return forwardUncached(request, stored === undefined ? "miss" : needsValidation ? "request" : "stale")
      // With nothing stored, the client's own conditions may spare the upstream the body.
      if (location === undefined || (stored === undefined && isConditional(request.received)))
        return forwardUncached(request, "miss")
      if (needsValidation) return revalidate(read, location, "request")
      if (stored !== undefined && mustRevalidate(stored.result.policy)) return revalidate(read, location, "stale")
      return getOrJoin(read, location, (names) =>
        joinsLeft > 1 ? serve(read, names ?? known, joinsLeft - 1) : forwardUncached(request, "miss")
      )
    })

  const read: Fetch = (request) => {
    if (request.method !== "GET" && request.method !== "HEAD") return forwardUncached(request, "method")
    const directives = directivesOf(request.received)
    if (!isPlainRead(request) || directives.has("no-store")) {
      return directives.has("only-if-cached") ? respondNotCached(request) : forwardUncached(request, "bypass")
    }
    const requestKey = new RequestKey(request, settings().ignoreHeaders)
    return serve({ request, requestKey, directives, writes }, undefined, 2)
  }

  const invalidate = (path: string): void => {
    writes++
    Effect.runSync(generations.invalidate(digest(path)))
  }
  const resize = Effect.suspend(() =>
    Effect.andThen(entries.reconfigure(bounds()), generations.reconfigure({ maxSize: settings().maxSize }))
  ).pipe(Effect.orDie)
  return { read, invalidate, resize, stats: entries.stats }
})
