import type { ResultCache } from "@seawall/core"
import CachePolicy from "http-cache-semantics"
import type { IncomingHttpHeaders } from "node:http"
import type { CacheConfig } from "../config/pool.ts"
import type { WholeReply } from "../proxy/reply.ts"
import { membersOf } from "../proxy/headers.ts"

export const notStored: ResultCache.Lifetime = { ttl: 0 }

/**
 * How long an answer may be kept, by the rules of a shared cache (RFC 9111). The pool's settings fill in only what the
 * upstream left unsaid.
 */
export const lifetimeOf = (
  request: IncomingHttpHeaders,
  reply: WholeReply,
  config: CacheConfig
): ResultCache.Lifetime => {
  const directives = membersOf(reply.headers["cache-control"])
  const has = (...names: ReadonlyArray<string>) =>
    directives.some((directive) => names.includes(directive.split("=")[0] ?? ""))
  const seconds = (name: string) => {
    const value = parseInt(
      directives.find((directive) => directive.startsWith(`${name}=`))?.slice(name.length + 1) ?? ""
    )
    return Number.isNaN(value) ? undefined : value * 1000
  }

  const policy = new CachePolicy(
    { method: "GET", headers: request },
    { status: reply.status, headers: { ...reply.headers, "cache-control": directives.join(", ") } },
    { shared: true, cacheHeuristic: 0 }
  )
  const uncacheable =
    has("no-cache") || (directives.length === 0 && membersOf(reply.headers.pragma).includes("no-cache"))
  if (uncacheable || !policy.storable()) return notStored

  const stated = has("max-age", "s-maxage") || reply.headers.expires !== undefined
  const mayGoStale = !has("must-revalidate", "proxy-revalidate", "s-maxage")
  return {
    ttl: stated ? Math.max(0, policy.maxAge() - policy.age()) * 1000 : (config.ttl ?? 0),
    staleWhileRevalidate: seconds("stale-while-revalidate") ?? (mayGoStale ? config.staleWhileRevalidate : 0),
    staleIfError: seconds("stale-if-error") ?? (mayGoStale ? config.staleIfError : 0)
  }
}
