import { Coalesce, type InvalidOptions } from "@seawall/core"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { Fetch, ProxyRequest, Send } from "../proxy/proxyRequest.ts"
import type { Failure } from "../proxy/upstreamFailed.ts"
import { cacheHeaders, isPlainRead, RequestKey } from "./cacheKey.ts"
import { lookUp, type LookupResult, makeVaryHints, type VaryHint, withoutTraceHeaders } from "./lookup.ts"
import type { CacheSettings, CacheStrategy } from "./make.ts"

/** Sends concurrent GET requests that have the same key to the upstream once. */
export const makeCoalescing = Effect.fnUntraced(function* (
  name: string,
  settings: () => CacheSettings,
  send: Send
): Effect.fn.Return<CacheStrategy, InvalidOptions, Scope.Scope> {
  const lookups = yield* Coalesce.make<string, LookupResult, Failure>({ name })
  const hints = yield* makeVaryHints(name)
  // A write can change what any path returns, so no request joins a lookup that began before the latest write.
  let writes = 0

  /** A request that does not match the variant that it waited for joins once more, with the requests of its own variant. */
  const join = (owner: ProxyRequest, requestKey: RequestKey, hint: VaryHint, mayRejoin: boolean): ReturnType<Fetch> => {
    if (hint === "hitForPass") return send(owner)
    let own: LookupResult | undefined
    const lookup = Effect.tap(lookUp(send, { owner, requestKey, maxBodyBytes: settings().maxBodyBytes }), (result) =>
      hints.learn(requestKey.key, (own = result))
    )
    const key = `${writes} ${requestKey.key} ${requestKey.valuesOf(hint)}`
    return Effect.flatMap(lookups.through(lookup, key), (result) => {
      if (result === own) return Effect.succeed(result.response)
      if (result._tag === "NotReusable") return send(owner)
      if (!requestKey.matches(result.variant))
        return mayRejoin ? join(owner, requestKey, result.variant.names, false) : send(owner)
      owner.context.cache = "shared"
      return Effect.succeed(withoutTraceHeaders(result.response))
    })
  }

  const read: Fetch = (request) => {
    const plain =
      request.method === "GET" && isPlainRead(request) && !cacheHeaders.some((header) => header in request.received)
    request.context.cache = plain ? "miss" : "bypass"
    if (!plain) return send(request)
    const requestKey = new RequestKey(request, settings().ignoreHeaders)
    return Effect.flatMap(hints.get(requestKey.key), (hint) => join(request, requestKey, hint, true))
  }
  return { read, invalidate: () => void writes++, stats: Effect.succeed(null), resize: Effect.void }
})
