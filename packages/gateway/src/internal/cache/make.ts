import type { InvalidOptions, ResultCache } from "@seawall/core"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Predicate from "effect/Predicate"
import type * as Scope from "effect/Scope"
import type { CacheConfig, PoolConfig } from "../../GatewayConfig.ts"
import { cacheDefaults } from "../config/cache.ts"
import { urlOf } from "../config/pool.ts"
import { membersOf, recordOf } from "../http/headers.ts"
import { hostNameOf } from "../http/requestTarget.ts"
import type { Fetch, ProxyRequest, Send } from "../proxy/proxyRequest.ts"
import type { UpstreamResponse } from "../proxy/upstreamResponse.ts"
import { makeCoalescing } from "./coalesce.ts"
import { makeCaching } from "./httpCache.ts"

/** A way to share answers. */
export interface CacheStrategy {
  /** Answers a request whose method changes nothing. */
  readonly read: Fetch
  /** Notes that a write to a path may have taken effect. */
  readonly invalidate: (path: string) => void
  readonly stats: Effect.Effect<ResultCache.Stats | null>
  /** Applies the bounds that its settings have now. */
  readonly resize: Effect.Effect<void>
}

export interface Settings extends CacheConfig {
  readonly maxSize: number
  readonly maxBytes: number
  readonly maxBodyBytes: number
  /** In lower case. */
  readonly ignoreHeaders: ReadonlyArray<string>
}

export const settingsOf = ({ cache, coalesce = false }: PoolConfig): Settings => {
  const config: CacheConfig = cache ?? (Predicate.isBoolean(coalesce) ? {} : coalesce)
  return {
    ...config,
    maxSize: config.maxSize ?? cacheDefaults.maxSize,
    maxBytes: config.maxBytes ?? cacheDefaults.maxBytes,
    maxBodyBytes: config.maxBodyBytes ?? cacheDefaults.maxBodyBytes,
    ignoreHeaders: (config.ignoreHeaders ?? []).map((name) => name.toLowerCase()).sort()
  }
}

export interface CacheLayer {
  readonly fetch: Fetch
  readonly cacheStats: Effect.Effect<ResultCache.Stats | null>
  /** Takes other settings for the same kind of sharing. Stored answers stay, with the lifetimes that they were given. */
  readonly reconfigure: (config: PoolConfig) => Effect.Effect<void>
}

const readOnly: ReadonlySet<string> = new Set(["GET", "HEAD", "OPTIONS", "TRACE", "QUERY"])

/** Whether an upstream may call itself by this name: the client or the gateway asked for it, or it is a target's. */
const isUpstreamName = (name: string, { context, headers }: ProxyRequest, { host, targets }: PoolConfig): boolean =>
  [
    context.host,
    host ?? "",
    ...membersOf(recordOf(headers)["x-forwarded-host"]),
    ...targets.map((target) => urlOf(target).host)
  ].some((authority) => hostNameOf(authority) === name)

/** The host of a relative URL. */
const SAME_HOST = "upstream.invalid"

/** The paths that the response to a write points to, which it has likely changed too, but for another site's (RFC 9111, 4.4). */
const pointedTo = (
  request: ProxyRequest,
  { status, headers }: UpstreamResponse,
  pool: PoolConfig
): ReadonlyArray<string> =>
  (status < 400 ? [headers.location, headers["content-location"]] : []).flatMap((location) => {
    const url = typeof location === "string" ? URL.parse(location, `http://${SAME_HOST}${request.path}`) : null
    const isOwn = url !== null && (url.host === SAME_HOST || isUpstreamName(hostNameOf(url.host), request, pool))
    return isOwn ? [url.pathname + url.search] : []
  })

/**
 * Whether a target may have acted on an attempt at a write. One that got no response may have taken effect, and so may
 * one that got a 5xx, unless that says that the request is not supported.
 */
const mayHaveWritten = ({ status }: UpstreamResponse): boolean =>
  status < 400 || (status >= 500 && status !== 501 && status !== 505)

/** Puts a pool's `cache` or `coalesce`, if it has either, in front of `send`. */
export const makeSharing = Effect.fnUntraced(function* (
  name: string,
  config: PoolConfig,
  send: Send
): Effect.fn.Return<CacheLayer, InvalidOptions, Scope.Scope> {
  if (config.cache === undefined && !config.coalesce) {
    return { fetch: send, cacheStats: Effect.succeed(null), reconfigure: () => Effect.void }
  }
  let pool = config
  let settings = settingsOf(config)
  const sharer = yield* (config.cache === undefined ? makeCoalescing : makeCaching)(name, () => settings, send)

  const write: Fetch = (request) => {
    request.context.cache = "bypass"
    if (config.cache !== undefined) request.context.cacheStatus = "seawall; fwd=method"
    return Effect.onExitPrimitive(send(request), (exit) => {
      // Otherwise anyone could empty the cache, and a write during an outage would take away the stale responses.
      if (!request.sentAttempts.some(mayHaveWritten)) return undefined
      const paths = [request.path, ...(Exit.isSuccess(exit) ? pointedTo(request, exit.value, pool) : [])]
      const wrote = (): void => paths.forEach(sharer.invalidate)
      // A write whose response is still arriving may not have taken effect yet.
      wrote()
      if (Exit.isSuccess(exit) && exit.value.state === "open") exit.value.onClose(wrote)
      return undefined
    })
  }

  return {
    fetch: (request) => (readOnly.has(request.method) ? sharer.read(request) : write(request)),
    cacheStats: sharer.stats,
    reconfigure: (next) =>
      Effect.suspend(() => {
        pool = next
        settings = settingsOf(next)
        return sharer.resize
      })
  }
})
