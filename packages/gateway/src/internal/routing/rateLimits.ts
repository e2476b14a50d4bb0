import { type RateLimited, RateLimiter } from "@seawall/core"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import * as Struct from "effect/Struct"
import { hash } from "node:crypto"
import type { IncomingMessage } from "node:http"
import type { RouteConfig, RouteRateLimiterConfig } from "../../GatewayConfig.ts"
import { DEFAULT_IPV6_PREFIX, labelOf } from "../config/route.ts"
import { clientPrefix } from "../http/cidr.ts"
import { isSpoofed } from "../http/forwardedHeaders.ts"
import type { RequestContext } from "../http/requestContext.ts"
import { makeRefCountedFactory, type RefCounted } from "../resource/refCounted.ts"

/** The wait for a request's turn, or undefined if it has the key's header twice, and so could be two callers. */
export type Limit = (request: IncomingMessage, visit: RequestContext) => Effect.Effect<void, RateLimited> | undefined

/** 128 bits, in base64url. */
const DIGEST_LENGTH = 22

/** The scheme of a credential has no case, and any number of spaces may follow it. */
const plainCredential = (value: string): string =>
  value.replace(/^\S+\s*/, (scheme) => `${scheme.trim().toLowerCase()} `)

/** The key that a request counts against. It may be stored in Redis, so a header's value is there only as a digest. */
export const keyOf = (
  config: RouteRateLimiterConfig,
  request: IncomingMessage,
  visit: RequestContext
): string | undefined => {
  const { key, ipv6Prefix = DEFAULT_IPV6_PREFIX } = config
  if (key === undefined) return "all"
  if (key !== "address") {
    const name = key.header.toLowerCase()
    const [value = "", repeated] = (isSpoofed(name, visit.trusted) ? undefined : request.headersDistinct[name]) ?? []
    if (repeated !== undefined) return undefined
    if (value !== "") {
      const text = `${name}:${name === "authorization" ? plainCredential(value) : value}`
      return `header:${hash("sha256", text, "base64url").slice(0, DIGEST_LENGTH)}`
    }
  }
  return `address:${clientPrefix(visit.client, ipv6Prefix)}`
}

/** Every setting, so that as a patch it restores the default of one that has gone. */
const settingsOf = (config: RouteRateLimiterConfig): RateLimiter.KeyedSettings => ({
  strategy: undefined,
  refillRate: undefined,
  window: undefined,
  maxWait: undefined,
  maxQueue: undefined,
  maxKeys: undefined,
  ...Struct.omit(config, ["key", "ipv6Prefix"])
})

/** Gives the limits of a set of routes. Those of the set before go when the scope closes, once nothing waits in them. */
export type UpdateLimits = (
  routes: ReadonlyArray<RouteConfig>
) => Effect.Effect<ReadonlyMap<RouteConfig, Limit>, never, Scope.Scope>

/** Keeps the routes' limiters. A route that keeps its hosts, methods and path keeps what its callers have used. */
export const makeLimits: Effect.Effect<UpdateLimits, never, Scope.Scope> = Effect.gen(function* () {
  const makePart = yield* makeRefCountedFactory
  let parts = new Map<string, RefCounted<RateLimiter.Keyed>>()

  return Effect.fnUntraced(function* (routes: ReadonlyArray<RouteConfig>) {
    const previous = parts
    parts = new Map()
    yield* Effect.addFinalizer(() => Effect.sync(() => previous.forEach((part) => part.release())))
    const limits = new Map<RouteConfig, Limit>()
    for (const route of routes) {
      const config = route.rateLimiter
      if (config === undefined) continue
      const label = labelOf(route)
      const settings = settingsOf(config)
      const kept = previous.get(label)
      if (kept !== undefined) yield* kept.value.reconfigure(settings)
      const part = kept ?? (yield* makePart(RateLimiter.makeKeyed({ name: `route:${label}`, ...settings })))
      parts.set(label, part.retain())
      limits.set(route, (request, visit) => {
        const key = keyOf(config, request, visit)
        return key === undefined ? undefined : part.use((limiter) => limiter.acquire(key))
      })
    }
    return limits
    // The settings have passed the same schema already.
  }, Effect.orDie)
})
