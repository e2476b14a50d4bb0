/** A shared cache (RFC 9111) in front of a pool. */
import type { InvalidOptions } from "@seawall/core"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import { renderError } from "../http/errorResponse.ts"
import type { CacheOutcome, RequestContext } from "../http/requestContext.ts"
import type { Fetch, ProxyRequest, Send } from "../proxy/proxyRequest.ts"
import type { Failure } from "../proxy/upstreamFailed.ts"
import type { BufferedResponse, PoolResponse } from "../proxy/upstreamResponse.ts"
import { isForWhole, RequestKey } from "./cacheKey.ts"
import { alreadyHas, isConditional, notModified } from "./conditional.ts"
import { type Directives, directivesOf, needsConfirming, rulesOut, takesStale, usesOf } from "./freshness.ts"
import { forOthers, lookUp, makeHints, monotonicMillis, type Shared } from "./lookup.ts"
import type { CacheStrategy, Settings } from "./make.ts"
import { type Entry, isFailed, isKept, isStored, type Kept, makeShelf, weightOf } from "./store.ts"

/** Why a request went to the upstream. */
export type Reason = "bypass" | "method" | "miss" | "request" | "stale"

export const note = (
  context: RequestContext,
  outcome: CacheOutcome,
  ...parameters: ReadonlyArray<string | false>
): void => {
  context.cache = outcome
  context.cacheStatus = ["seawall", ...parameters.filter((parameter) => parameter !== false)].join("; ")
}

/** The seconds of freshness that are left, which are negative for a stale answer. */
export const ttl = (millis: number): string => `ttl=${Math.floor(millis / 1000)}`

/** The answer to `only-if-cached` when nothing is. */
export const notCached = (context: RequestContext): BufferedResponse => {
  const [status, title] = [504, "Gateway Timeout"]
  const detail = "The request allows only a cached answer, and there is none."
  const code = (context.code = "NotCached")
  const { headers, body } = renderError({ status, title, code, detail, proxyError: "proxy_internal_response" })
  note(context, "miss", "detail=only-if-cached")
  return { status, statusText: title, headers, body: Buffer.from(body) }
}

/** A request that the cache may be able to answer. */
interface Read {
  readonly request: ProxyRequest
  readonly asker: RequestKey
  readonly asked: Directives
  /** How many writes the pool had seen when it came. */
  readonly writes: number
}

/** Where a request's answer belongs, and what is there for it. */
interface Place {
  readonly key: string
  readonly stored: Kept | undefined
}

const answer = ({ received }: ProxyRequest, reply: BufferedResponse): BufferedResponse =>
  alreadyHas(received, reply) ? notModified(reply) : reply

export const makeCaching = Effect.fnUntraced(function* (
  name: string,
  settings: () => Settings,
  send: Send
): Effect.fn.Return<CacheStrategy, InvalidOptions, Scope.Scope> {
  const clock = yield* Clock.Clock
  const { answers, generationOf: editionOf, drop, resize } = yield* makeShelf(name, settings)
  const hints = yield* makeHints(name)
  let writes = 0

  const ageOf = ({ terms, receivedAt }: Shared): number => terms.initialAge + monotonicMillis(clock) - receivedAt

  const pass = (request: ProxyRequest, reason: Reason): ReturnType<Fetch> => {
    note(request.context, reason === "bypass" || reason === "method" ? "bypass" : "miss", `fwd=${reason}`)
    return send(request)
  }

  /** An answer that was fetched for another request. */
  const reuse = (request: ProxyRequest, found: Shared): BufferedResponse => {
    const reply = forOthers(found.reply)
    return answer(request, { ...reply, headers: { ...reply.headers, age: String(Math.floor(ageOf(found) / 1000)) } })
  }

  const hit = (request: ProxyRequest, { found, uses }: Kept): BufferedResponse => {
    const left = uses.fresh - ageOf(found)
    note(request.context, left > 0 ? "hit" : "stale", "hit", ttl(left))
    return reuse(request, found)
  }

  const peek = (key: string): Effect.Effect<Kept | undefined> =>
    Effect.map(answers.peek(key), (held) =>
      Option.isSome(held) && isKept(held.value.value) ? held.value.value : undefined
    )

  /**
   * The first answer for a key is kept under the key itself. Requests outside its audience learn from it which headers
   * matter, and add their own values of those to the key. It is undefined if their answers are for nobody else.
   */
  const placeOf = Effect.fnUntraced(function* ({ request, asker }: Read, known: ReadonlyArray<string> | undefined) {
    const base = `${yield* editionOf(request.path)} ${asker.key}`
    const first = yield* peek(base)
    if (first !== undefined && asker.isIn(first.found.audience)) return { key: base, stored: first }
    const hint = known ?? first?.found.audience.names ?? (yield* hints.get(asker.key))
    if (hint === "apart") return undefined
    const key = base + asker.valuesOf(hint)
    const other = key === base ? undefined : yield* peek(key)
    return { key, stored: other !== undefined && asker.isIn(other.found.audience) ? other : undefined }
  })

  const fill = ({ request, asker }: Read, stored: Kept | undefined, inBackground: boolean) =>
    Effect.suspend((): Effect.Effect<Entry, Failure> => {
      const began = writes
      const entryOf = (found: Entry["found"]): Entry => ({
        found,
        uses: found._tag === "Shared" ? usesOf(found.terms, settings()) : undefined,
        replaceable: stored !== undefined && (inBackground || ageOf(stored.found) < stored.uses.onError),
        writes: began
      })
      const { maxBodyBytes } = settings()
      const lookup = lookUp(send, { owner: request, asker, maxBodyBytes, stored: stored?.found, inBackground })
      return Effect.matchEffect(lookup, {
        onSuccess(found) {
          const entry = entryOf(found)
          const apart = found._tag === "Shared" && needsConfirming(found.terms) && !isStored(entry)
          return Effect.as(hints.learn(asker.key, found, apart), entry)
        },
        onFailure(failure) {
          const entry = entryOf({ _tag: "Failed", failure })
          return stored === undefined || entry.replaceable ? Effect.fail(failure) : Effect.succeed(entry)
        }
      })
    })

  /** Gives a request the outcome of its own lookup. */
  const own = (request: ProxyRequest, entry: Entry, reason: Reason): ReturnType<Fetch> => {
    const { found } = entry
    if (found._tag === "Failed") return Effect.fail(found.failure)
    const stored = isStored(entry) && weightOf(entry) <= settings().maxBytes
    const outcome = found.status === 304 ? "revalidated" : "miss"
    note(request.context, outcome, `fwd=${reason}`, `fwd-status=${found.status}`, stored && "stored")
    return Effect.succeed("body" in found.reply ? answer(request, found.reply) : found.reply)
  }

  /** Asks the upstream for a request that cannot take what is stored. It shares with none, so as to get no older word. */
  const insist = (read: Read, { key, stored }: Place, reason: Reason): ReturnType<Fetch> =>
    Effect.flatMap(fill(read, stored, false), (entry) =>
      Effect.andThen(isFailed(entry) ? Effect.void : answers.set(key, entry), own(read.request, entry, reason))
    )

  /** Takes what is stored, or waits for a lookup. If that proves to be no use, it tries `again`. */
  const share = (read: Read, { key, stored }: Place, again: (names?: ReadonlyArray<string>) => ReturnType<Fetch>) => {
    const { request, asker } = read
    const atOnce = stored !== undefined && ageOf(stored.found) < stored.uses.whileRevalidating
    const reason = stored === undefined ? "miss" : "stale"
    let mine: Entry | undefined
    const lookup = Effect.map(fill(read, stored, atOnce), (entry) => (mine = entry))
    if (!atOnce) note(request.context, "miss", `fwd=${reason}`)
    return Effect.flatMap(answers.through(lookup, key), (entry): Effect.Effect<PoolResponse, Failure> => {
      const { found } = entry
      if (entry === mine || found._tag === "Failed") return own(request, entry, reason)
      if (found._tag === "Unshared") return pass(request, reason)
      if (!asker.isIn(found.audience)) return again(found.audience.names)
      if (entry === stored) {
        if (atOnce) return Effect.succeed(hit(request, stored))
        // It has waited for a refresh, which was begun while the answer could still be served.
        if (ageOf(found) >= stored.uses.onError) return pass(request, reason)
        note(request.context, "stale", "fwd=stale", ttl(stored.uses.fresh - ageOf(found)), "detail=stale-if-error")
        return Effect.succeed(reuse(request, found))
      }
      if (needsConfirming(found.terms) && !isFailed(entry)) return again()
      // An answer that is not fresh has no leave to be older than a write, whatever path that went to.
      if (entry.writes < read.writes && (entry.uses?.fresh ?? 0) <= found.terms.initialAge) return again()
      note(request.context, "shared", `fwd=${reason}`, `fwd-status=${found.status}`, "collapsed")
      return Effect.succeed(reuse(request, found))
    })
  }

  const serve = (read: Read, known: ReadonlyArray<string> | undefined, tries: number): ReturnType<Fetch> =>
    Effect.flatMap(placeOf(read, known), (place) => {
      const { request, asked } = read
      const stored = place?.stored
      const age = stored === undefined ? 0 : ageOf(stored.found)
      const refused = stored === undefined ? asked.has("no-cache") : rulesOut(asked, stored.uses, age)
      if (place !== undefined && stored !== undefined && !refused) {
        if (age < stored.uses.fresh) return Effect.map(answers.get(place.key), () => hit(request, stored))
        if (takesStale(asked, stored.uses, age)) return Effect.succeed(hit(request, stored))
      }
      if (asked.has("only-if-cached")) return Effect.succeed(notCached(request.context))
      if (request.method === "HEAD") return pass(request, stored === undefined ? "miss" : refused ? "request" : "stale")
      // With nothing stored, the client's own conditions may spare the upstream the body.
      if (place === undefined || (stored === undefined && isConditional(request.received))) return pass(request, "miss")
      if (refused) return insist(read, place, "request")
      if (stored !== undefined && needsConfirming(stored.found.terms)) return insist(read, place, "stale")
      return share(read, place, (names) => (tries > 1 ? serve(read, names ?? known, tries - 1) : pass(request, "miss")))
    })

  const read: Fetch = (request) => {
    if (request.method !== "GET" && request.method !== "HEAD") return pass(request, "method")
    const asked = directivesOf(request.received)
    if (!isForWhole(request) || asked.has("no-store")) {
      return asked.has("only-if-cached") ? Effect.succeed(notCached(request.context)) : pass(request, "bypass")
    }
    return serve({ request, asker: new RequestKey(request, settings().ignoreHeaders), asked, writes }, undefined, 2)
  }

  const wrote = (path: string): void => {
    writes++
    drop(path)
  }
  return { read, invalidate: wrote, resize, stats: answers.stats }
})
