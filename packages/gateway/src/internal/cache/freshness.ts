/**
 * `Cache-Control`, and what RFC 9111 lets a cache do with a response. Section numbers are that RFC's, and times are in
 * milliseconds. A malformed value must never make a response last longer.
 */
import { SettingsSchema } from "@seawall/core/config"
import * as DateTime from "effect/DateTime"
import * as Headers from "effect/http/Headers"
import * as Result from "effect/Result"
import CachePolicy from "http-cache-semantics"
import type { IncomingHttpHeaders } from "node:http"
import type { CacheConfig } from "../../GatewayConfig.ts"
import { membersOf } from "../http/headers.ts"
import type { BufferedResponse } from "../proxy/upstreamResponse.ts"

/** The directives of `Cache-Control` by name, each with its argument. A malformed argument is empty. */
export type Directives = ReadonlyMap<string, string | undefined>

/** A comma in quotes separates nothing. A semicolon or a space does, so that `max-age=60; private` is private. */
const DIRECTIVE = /([^\s,;=]+)(?:(\s*=\s*)(?:"((?:[^"\\]|\\.)*)"|([^\s,;]*)))?/g

/** Of a repeated directive the first counts (4.2.1). `Pragma: no-cache` counts only without `Cache-Control`. */
export const directivesOf = (headers: IncomingHttpHeaders): Directives => {
  const text = headers["cache-control"] ?? (membersOf(headers.pragma).includes("no-cache") ? "no-cache" : "")
  const directives = new Map<string, string | undefined>()
  for (const [, name = "", equals, quoted, bare] of String(text).toLowerCase().matchAll(DIRECTIVE)) {
    // No space may stand beside the equals sign (5.2).
    if (!directives.has(name)) directives.set(name, equals === undefined || equals === "=" ? (quoted ?? bare) : "")
  }
  return directives
}

/** Reads a number of seconds as milliseconds. A number that is too great counts as 2^31 (1.2.2). */
const parseSeconds = (seconds: string | undefined): number | undefined =>
  seconds !== undefined && /^\d+$/.test(seconds) ? Math.min(Number(seconds), 2 ** 31) * 1000 : undefined

/** A directive's time, or undefined if the directive is absent. A malformed time is zero. */
const directiveMillis = (directives: Directives, name: string): number | undefined =>
  directives.has(name) ? (parseSeconds(directives.get(name)) ?? 0) : undefined

/** An HTTP date (RFC 9110, 5.6.7) in milliseconds, or else NaN. `Date.parse` would take much else, even `3600`. */
export const parseDate = (date: string | undefined): number =>
  date === undefined
    ? NaN
    : Result.match(Headers.parseHttpDate(date), { onSuccess: DateTime.toEpochMillis, onFailure: () => NaN })

/** The value of a header that should have come only once. */
export const firstValue = (value: IncomingHttpHeaders[string]): string | undefined =>
  Array.isArray(value) ? value[0] : value

/** What a response's headers say about caching it. */
export interface ResponsePolicy {
  readonly directives: Directives
  readonly storable: boolean
  /** The age until which the response is fresh, if it states one. */
  readonly lifetime: number | undefined
  /** Its age on arrival (4.2.3). */
  readonly initialAge: number
  /** Whether it is plainly meant for a shared cache. */
  readonly explicitlyCacheable: boolean
  /** The conditional headers that revalidate it, as alternating names and values. */
  readonly conditions: ReadonlyArray<string>
}

const FLAGS = ["public", "private", "no-store", "no-cache", "must-revalidate"]
const LIFETIMES = ["max-age", "s-maxage"]

/** A time before 1970 is written as 1970, because the library would read the year 0049 as 2049. */
const formatDate = (millis: number): string => new Date(Math.max(0, millis)).toUTCString()

/**
 * `http-cache-semantics` decides what may be stored, for how long, and how to validate it. It gets normalized headers,
 * because it minds the case of directives, cannot take a repeated header, reads `proxy-revalidate` as never fresh, and
 * guesses at a malformed number or date, which must count as already expired (4.2.1, 5.3).
 * `receivedAt` is by the wall clock.
 */
export const responsePolicyOf = (
  sent: IncomingHttpHeaders,
  { status, headers }: BufferedResponse,
  receivedAt: number,
  responseDelay: number
): ResponsePolicy => {
  const directives = directivesOf(headers)
  const has = (name: string): boolean => directives.has(name)
  const lifetimes = LIFETIMES.filter(has).map((name) => `${name}=${(directiveMillis(directives, name) ?? 0) / 1000}`)
  const request = { method: "GET", headers: sent.authorization === undefined ? {} : { authorization: "given" } }
  const date = parseDate(firstValue(headers.date)) || receivedAt
  const normalized = {
    "cache-control": [...FLAGS.filter(has), ...lifetimes].join(", "),
    date: formatDate(date),
    etag: firstValue(headers.etag),
    expires: headers.expires === undefined ? undefined : formatDate(parseDate(firstValue(headers.expires)) || 0),
    "last-modified": firstValue(headers["last-modified"])
  }
  const options = { shared: true, cacheHeuristic: 0, immutableMinTimeToLive: 0 }
  const semantics = new CachePolicy(request, { status, headers: normalized }, options)

  const stated = normalized.expires !== undefined || lifetimes.length > 0 || has("no-cache")
  const lifetime = stated ? Math.min(Math.max(0, semantics.maxAge()), 2 ** 31) * 1000 : undefined
  // A date has whole seconds, so less than one says nothing.
  const apparentAge = Math.floor((receivedAt - date) / 1000) * 1000
  const statedAge = parseSeconds(membersOf(headers.age)[0]) ?? 0
  const conditions = semantics.revalidationHeaders({ method: "GET", headers: {} })
  return {
    directives,
    storable: semantics.storable(),
    lifetime,
    initialAge: Math.max(0, apparentAge, statedAge + responseDelay),
    explicitlyCacheable: has("public") || has("s-maxage") || (lifetime ?? 0) > 0,
    conditions: Object.entries(conditions).flatMap(([name, value]) => [name, String(value)])
  }
}

const isNeverStale = (directives: Directives): boolean =>
  directives.has("no-cache") || directives.has("must-revalidate") || directives.has("proxy-revalidate")

/** Whether every request must go to the upstream, even one that arrived while this response was fetched (4, 5.2.2). */
export const mustRevalidate = ({ directives, lifetime = Infinity, initialAge }: ResponsePolicy): boolean =>
  lifetime <= initialAge && isNeverStale(directives)

/** The age at which each use of a stored response ends. */
export interface Lifetimes {
  readonly fresh: number
  readonly whileRevalidating: number
  readonly onError: number
  /** For a request whose `max-stale` allows it. */
  readonly onRequest: number
}

/** The pool's settings apply only where the upstream states nothing. Returns undefined if the response is not storable. */
export const lifetimesOf = (policy: ResponsePolicy, config: CacheConfig): Lifetimes | undefined => {
  const { directives, lifetime, initialAge } = policy
  const ttl = SettingsSchema.toMillis(config.ttl ?? 0)
  if (!policy.storable || (lifetime === undefined && ttl === 0)) return undefined
  const fresh = lifetime ?? initialAge + ttl
  const neverStale = isNeverStale(directives)
  // `s-maxage` implies `proxy-revalidate` (5.2.2.10), which only the response's own stale windows override.
  const mayGoStale = !neverStale && !directives.has("s-maxage")
  const until = (directive: string, setting: CacheConfig["ttl"]): number => {
    const configured = mayGoStale && fresh > 0 ? SettingsSchema.toMillis(setting ?? 0) : 0
    return fresh + (neverStale ? 0 : (directiveMillis(directives, directive) ?? configured))
  }
  return {
    fresh,
    whileRevalidating: until("stale-while-revalidate", config.staleWhileRevalidate),
    onError: until("stale-if-error", config.staleIfError),
    onRequest: mayGoStale ? Infinity : fresh
  }
}

/** Whether a request's directives rule out a stored response of this age, unless it is validated first (5.2.1). */
export const requiresValidation = (requested: Directives, lifetimes: Lifetimes, age: number): boolean => {
  if (requested.size === 0) return false
  const maxAge = directiveMillis(requested, "max-age")
  const minFresh = requested.has("min-fresh") ? (parseSeconds(requested.get("min-fresh")) ?? Infinity) : undefined
  if (requested.has("no-cache") || (minFresh !== undefined && lifetimes.fresh - age < minFresh)) return true
  if (maxAge !== undefined && age >= maxAge) return true
  return (
    (maxAge !== undefined || requested.has("max-stale")) &&
    age >= lifetimes.fresh &&
    !acceptsStale(requested, lifetimes, age)
  )
}

/** Whether a request accepts a stale response of this age without validation, and the response allows that. */
export const acceptsStale = (requested: Directives, lifetimes: Lifetimes, age: number): boolean => {
  if (!requested.has("max-stale") || age >= lifetimes.onRequest) return false
  const limit = requested.get("max-stale")
  return limit === undefined || age - lifetimes.fresh <= (parseSeconds(limit) ?? -1)
}
