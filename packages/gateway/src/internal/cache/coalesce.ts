import { Coalesce, type InvalidOptions } from "@seawall/core"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { Fetch, ProxyRequest, Send } from "../proxy/proxyRequest.ts"
import type { Failure } from "../proxy/upstreamFailed.ts"
import { isForWhole, RequestKey, toCache } from "./cacheKey.ts"
import { forOthers, type Found, lookUp, makeHints } from "./lookup.ts"
import type { CacheStrategy, Settings } from "./make.ts"

/** Sends GET requests that are alike, and that overlap, to the upstream once. */
export const makeCoalescing = Effect.fnUntraced(function* (
  name: string,
  settings: () => Settings,
  send: Send
): Effect.fn.Return<CacheStrategy, InvalidOptions, Scope.Scope> {
  const lookups = yield* Coalesce.make<string, Found, Failure>({ name })
  const hints = yield* makeHints(name)
  // A write can change what any path gives, so no request joins a lookup from before one.
  let writes = 0

  /** A request that cannot have the answer that it waited for tries once more, with those who are more like it. */
  const join = (
    owner: ProxyRequest,
    asker: RequestKey,
    names: ReadonlyArray<string>,
    tries: number
  ): ReturnType<Fetch> => {
    let own: Found | undefined
    const lookup = Effect.tap(lookUp(send, { owner, asker, maxBodyBytes: settings().maxBodyBytes }), (found) =>
      hints.learn(asker.key, (own = found))
    )
    return Effect.flatMap(lookups.through(lookup, `${writes} ${asker.key} ${asker.valuesOf(names)}`), (found) => {
      if (found === own) return Effect.succeed(found.reply)
      if (found._tag === "Unshared") return send(owner)
      if (!asker.isIn(found.audience)) return tries > 1 ? join(owner, asker, found.audience.names, 1) : send(owner)
      owner.context.cache = "shared"
      return Effect.succeed(forOthers(found.reply))
    })
  }

  const read: Fetch = (request) => {
    const plain = request.method === "GET" && isForWhole(request) && !toCache.some((one) => one in request.received)
    request.context.cache = plain ? "miss" : "bypass"
    if (!plain) return send(request)
    const asker = new RequestKey(request, settings().ignoreHeaders)
    return Effect.flatMap(hints.get(asker.key), (hint) =>
      hint === "apart" ? send(request) : join(request, asker, hint, 2)
    )
  }
  return { read, invalidate: () => void writes++, stats: Effect.succeed(null), resize: Effect.void }
})
