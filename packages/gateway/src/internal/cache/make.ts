/** Puts a pool's cache or its coalescing in front of it, and invalidates what a write may have changed. */
import type { InvalidOptions, ResultCache } from "@seawall/core"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Predicate from "effect/Predicate"
import type * as Scope from "effect/Scope"
import type { CacheConfig, PoolConfig } from "../../GatewayConfig.ts"
import { cacheDefaults, urlOf } from "../config/pool.ts"
import { membersOf, recordOf } from "../http/headers.ts"
import { hostNameOf } from "../http/requestTarget.ts"
import type { Fetch, ProxyRequest, Send } from "../proxy/proxyRequest.ts"
import type { UpstreamResponse } from "../proxy/upstreamResponse.ts"
import { makeCoalescing } from "./coalesce.ts"
import { makeHttpCache } from "./httpCache.ts"

/** Caching, or coalescing alone. */
export interface CacheStrategy {
  /** Serves a request whose method changes nothing. */
  readonly read: Fetch
  /** Notes that a write to a path may have taken effect. */
  readonly invalidate: (path: string) => void
  readonly stats: Effect.Effect<ResultCache.Stats | null>
  /** Applies the size limits of the current settings. */
  readonly resize: Effect.Effect<void>
}

export interface CacheSettings extends CacheConfig {
  readonly maxSize: number
  readonly maxBytes: number
  readonly maxBodyBytes: number
  /** In lower case. */
  readonly ignoreHeaders: ReadonlyArray<string>
}

const settingsOf = ({ cache, coalesce = false }: PoolConfig): CacheSettings => {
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
  /** Takes other settings for the same strategy. Stored responses stay, with the lifetimes that they were given. */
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

/** The paths that the response to a write points to, which it has likely changed too. Other sites' are left out (RFC 9111, 4.4). */
const locationsOf = (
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
 * Whether a target may have acted on an attempt at a write. An attempt that got no response may have taken effect, and
 * so may one that got a 5xx, unless that says that the request is not supported.
 */
const mayHaveWritten = ({ status }: UpstreamResponse): boolean =>
  status < 400 || (status >= 500 && status !== 501 && status !== 505)

/** For a pool with neither `cache` nor `coalesce`, the layer's `fetch` is `send` itself. */
export const makeCacheLayer = Effect.fnUntraced(function* (
  name: string,
  config: PoolConfig,
  send: Send
): Effect.fn.Return<CacheLayer, InvalidOptions, Scope.Scope> {
  if (config.cache === undefined && !config.coalesce) {
    return { fetch: send, cacheStats: Effect.succeed(null), reconfigure: () => Effect.void }
  }
  let pool = config
  let settings = settingsOf(config)
  const strategy = yield* (config.cache === undefined ? makeCoalescing : makeHttpCache)(name, () => settings, send)

  const write: Fetch = (request) => {
    request.context.cache = "bypass"
    if (config.cache !== undefined) request.context.cacheStatus = "seawall; fwd=method"
    return Effect.onExitPrimitive(send(request), (exit) => {
      // Otherwise anyone could empty the cache, and a write during an outage would take away the stale responses.
      if (!request.sentAttempts.some(mayHaveWritten)) return undefined
      const paths = [request.path, ...(Exit.isSuccess(exit) ? locationsOf(request, exit.value, pool) : [])]
      const invalidate = (): void => paths.forEach(strategy.invalidate)
      // A write whose response is still arriving may not have taken effect yet.
      invalidate()
      if (Exit.isSuccess(exit) && exit.value.state === "open") exit.value.onClose(invalidate)
      return undefined
    })
  }

  return {
    fetch: (request) => (readOnly.has(request.method) ? strategy.read(request) : write(request)),
    cacheStats: strategy.stats,
    reconfigure: (next) =>
      Effect.suspend(() => {
        pool = next
        settings = settingsOf(next)
        return strategy.resize
      })
  }
})
