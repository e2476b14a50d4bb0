/** The rate limiters of routes, and the keys that requests count against. */
import { type RateLimited, RateLimiter } from "@seawall/core"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import * as Struct from "effect/Struct"
import { hash } from "node:crypto"
import type { RouteConfig, RouteRateLimiterConfig } from "../../GatewayConfig.ts"
import { DEFAULT_IPV6_PREFIX, labelOf } from "../config/route.ts"
import { clientPrefix } from "../http/clientAddress.ts"
import type { Downstream } from "../http/downstream.ts"
import { isSpoofed } from "../http/forwardedHeaders.ts"
import { valuesOf } from "../http/headers.ts"
import type { RequestContext } from "../http/requestContext.ts"
import { makeRefCountedFactory, type RefCounted } from "../resource/refCounted.ts"

/** Returns the wait for a permit, or undefined if the request has the key's header twice, and so could be two callers. */
export type AcquirePermit = (
  downstream: Downstream,
  context: RequestContext
) => Effect.Effect<void, RateLimited> | undefined

/** 128 bits, in base64url. */
const DIGEST_LENGTH = 22

/** The scheme of a credential has no case, and any number of spaces may follow it. */
const normalizeCredential = (value: string): string =>
  value.replace(/^\S+\s*/, (scheme) => `${scheme.trim().toLowerCase()} `)

/** The key that a request counts against. It may be stored in Redis, so a header's value is there only as a digest. */
export const keyOf = (
  config: RouteRateLimiterConfig,
  downstream: Downstream,
  context: RequestContext
): string | undefined => {
  const { key, ipv6Prefix = DEFAULT_IPV6_PREFIX } = config
  if (key === undefined) return "all"
  if (key !== "address") {
    const name = key.header.toLowerCase()
    const [value = "", repeated] = isSpoofed(name, context.trusted) ? [] : valuesOf(downstream.rawHeaders, name)
    if (repeated !== undefined) return undefined
    if (value !== "") {
      const text = `${name}:${name === "authorization" ? normalizeCredential(value) : value}`
      return `header:${hash("sha256", text, "base64url").slice(0, DIGEST_LENGTH)}`
    }
  }
  return `address:${clientPrefix(context.client, ipv6Prefix)}`
}

/** Every setting, so that `reconfigure` restores the default of one that a reload has removed. */
const settingsOf = (config: RouteRateLimiterConfig): RateLimiter.KeyedSettings => ({
  strategy: undefined,
  refillRate: undefined,
  window: undefined,
  maxWait: undefined,
  maxQueue: undefined,
  maxKeys: undefined,
  ...Struct.omit(config, ["key", "ipv6Prefix"])
})

/** Returns the limiters for new routes. The previous ones close with the scope, once no request waits in them. */
export type UpdateLimiters = (
  routes: ReadonlyArray<RouteConfig>
) => Effect.Effect<ReadonlyMap<RouteConfig, AcquirePermit>, never, Scope.Scope>

/** A route that keeps its hosts, methods and path through a reload keeps its limiter, and so its callers' usage. */
export const makeRouteLimiters: Effect.Effect<UpdateLimiters, never, Scope.Scope> = Effect.gen(function* () {
  const makeRefCounted = yield* makeRefCountedFactory
  let limiters = new Map<string, RefCounted<RateLimiter.Keyed>>()

  // `orDie` is safe, because the settings have passed the same schema already.
  return Effect.fnUntraced(function* (routes: ReadonlyArray<RouteConfig>) {
    const previous = limiters
    limiters = new Map()
    yield* Effect.addFinalizer(() => Effect.sync(() => previous.forEach((held) => held.release())))
    const acquirers = new Map<RouteConfig, AcquirePermit>()
    for (const route of routes) {
      const config = route.rateLimiter
      if (config === undefined) continue
      const label = labelOf(route)
      const settings = settingsOf(config)
      const kept = previous.get(label)
      if (kept !== undefined) yield* kept.value.reconfigure(settings)
      const held = kept ?? (yield* makeRefCounted(RateLimiter.makeKeyed({ name: `route:${label}`, ...settings })))
      limiters.set(label, held.retain())
      acquirers.set(route, (downstream, context) => {
        const key = keyOf(config, downstream, context)
        return key === undefined ? undefined : held.use((limiter) => limiter.acquire(key))
      })
    }
    return acquirers
  }, Effect.orDie)
})
