/** What RFC 9111 lets a shared cache do with an answer. Times are in milliseconds. */
import { SettingsSchema } from "@seawall/core/config"
import * as DateTime from "effect/DateTime"
import * as Headers from "effect/http/Headers"
import * as Result from "effect/Result"
import CachePolicy from "http-cache-semantics"
import type { IncomingHttpHeaders } from "node:http"
import type { CacheConfig } from "../../GatewayConfig.ts"
import { membersOf } from "../http/headers.ts"
import type { BufferedResponse } from "../proxy/upstreamResponse.ts"

/** The directives of `Cache-Control` by name, each with its argument. That is empty if it is malformed. */
export type Directives = ReadonlyMap<string, string | undefined>

/** A comma in quotes parts nothing. A semicolon or a space does, so that `max-age=60; private` is private. */
const DIRECTIVE = /([^\s,;=]+)(?:(\s*=\s*)(?:"((?:[^"\\]|\\.)*)"|([^\s,;]*)))?/g

/** Of a repeated directive the first counts (4.2.1). `Pragma: no-cache` counts only where there is no other word. */
export const directivesOf = (headers: IncomingHttpHeaders): Directives => {
  const text = headers["cache-control"] ?? (membersOf(headers.pragma).includes("no-cache") ? "no-cache" : "")
  const directives = new Map<string, string | undefined>()
  for (const [, name = "", equals, quoted, bare] of String(text).toLowerCase().matchAll(DIRECTIVE)) {
    // No space may stand beside the equals sign (5.2).
    if (!directives.has(name)) directives.set(name, equals === undefined || equals === "=" ? (quoted ?? bare) : "")
  }
  return directives
}

/** A number of seconds, as milliseconds. One that is too great counts as 2^31 (1.2.2). */
export const millisIn = (seconds: string | undefined): number | undefined =>
  seconds !== undefined && /^\d+$/.test(seconds) ? Math.min(Number(seconds), 2 ** 31) * 1000 : undefined

/** The time that a directive gives, or undefined if it is absent. One that is malformed gives zero. */
export const millisOf = (directives: Directives, name: string): number | undefined =>
  directives.has(name) ? (millisIn(directives.get(name)) ?? 0) : undefined

/** An HTTP date (RFC 9110, 5.6.7) in milliseconds, or else NaN. `Date.parse` would take much else, even `3600`. */
export const timeIn = (date: string | undefined): number =>
  date === undefined
    ? NaN
    : Result.match(Headers.parseHttpDate(date), { onSuccess: DateTime.toEpochMillis, onFailure: () => NaN })

/** The value of a header that should have come only once. */
export const first = (value: IncomingHttpHeaders[string]): string | undefined =>
  Array.isArray(value) ? value[0] : value

/** When an answer was asked for and when it came, by the wall clock. */
export interface Timing {
  readonly asked: number
  readonly received: number
}

/** What an answer says of itself. */
export interface ResponsePolicy {
  readonly directives: Directives
  readonly storable: boolean
  /** The age until which it is fresh, if it says. */
  readonly lifetime: number | undefined
  /** Its age on arrival (4.2.3). */
  readonly initialAge: number
  /** Whether it is plainly meant for a shared cache. */
  readonly explicitlyCacheable: boolean
  /** The headers that ask whether it still holds, as alternating names and values. */
  readonly conditions: ReadonlyArray<string>
}

const FLAGS = ["public", "private", "no-store", "no-cache", "must-revalidate"]
const LIFETIMES = ["max-age", "s-maxage"]

/** A time before 1970 is given as 1970, because the library would read the year 0049 as 2049. */
const formatDate = (millis: number): string => new Date(Math.max(0, millis)).toUTCString()

/**
 * The library decides what may be stored, for how long, and how to validate it. It is given tidy headers, because it
 * minds the case of directives, cannot take a repeated header, reads `proxy-revalidate` as never fresh, and makes what
 * it can of a malformed number or date, which must count as already expired (4.2.1, 5.3).
 */
export const termsOf = (
  sent: IncomingHttpHeaders,
  { status, headers }: BufferedResponse,
  timing: Timing
): ResponsePolicy => {
  const directives = directivesOf(headers)
  const has = (name: string): boolean => directives.has(name)
  const lifetimes = LIFETIMES.filter(has).map((name) => `${name}=${(millisOf(directives, name) ?? 0) / 1000}`)
  const request = { method: "GET", headers: sent.authorization === undefined ? {} : { authorization: "given" } }
  const date = timeIn(first(headers.date)) || timing.received
  const tidy = {
    "cache-control": [...FLAGS.filter(has), ...lifetimes].join(", "),
    date: formatDate(date),
    etag: first(headers.etag),
    expires: headers.expires === undefined ? undefined : formatDate(timeIn(first(headers.expires)) || 0),
    "last-modified": first(headers["last-modified"])
  }
  const options = { shared: true, cacheHeuristic: 0, immutableMinTimeToLive: 0 }
  const policy = new CachePolicy(request, { status, headers: tidy }, options)

  const stated = tidy.expires !== undefined || lifetimes.length > 0 || has("no-cache")
  const lifetime = stated ? Math.min(Math.max(0, policy.maxAge()), 2 ** 31) * 1000 : undefined
  // A date has whole seconds, so less than one says nothing.
  const apparentAge = Math.floor((timing.received - date) / 1000) * 1000
  const statedAge = millisIn(membersOf(headers.age)[0]) ?? 0
  const conditions = policy.revalidationHeaders({ method: "GET", headers: {} })
  return {
    directives,
    storable: policy.storable(),
    lifetime,
    initialAge: Math.max(0, apparentAge, statedAge + timing.received - timing.asked),
    explicitlyCacheable: has("public") || has("s-maxage") || (lifetime ?? 0) > 0,
    conditions: Object.entries(conditions).flatMap(([name, value]) => [name, String(value)])
  }
}

const isNeverStale = (directives: Directives): boolean =>
  directives.has("no-cache") || directives.has("must-revalidate") || directives.has("proxy-revalidate")

/** Whether the upstream must be asked for each request, even one that overlaps the answer's own (4, 5.2.2). */
export const needsConfirming = ({ directives, lifetime = Infinity, initialAge }: ResponsePolicy): boolean =>
  lifetime <= initialAge && isNeverStale(directives)

/** What a stored answer is good for. Each is the age at which that use ends. */
export interface Lifetimes {
  readonly fresh: number
  readonly whileRevalidating: number
  readonly onError: number
  /** For a request whose `max-stale` allows it. */
  readonly onRequest: number
}

/** The pool's settings fill in only what the upstream left unsaid. An answer with no uses is not kept. */
export const usesOf = (terms: ResponsePolicy, config: CacheConfig): Lifetimes | undefined => {
  const { directives, lifetime, initialAge } = terms
  const ttl = SettingsSchema.toMillis(config.ttl ?? 0)
  if (!terms.storable || (lifetime === undefined && ttl === 0)) return undefined
  const fresh = lifetime ?? initialAge + ttl
  const neverStale = isNeverStale(directives)
  // `s-maxage` implies `proxy-revalidate` (5.2.2.10), which only the answer's own stale windows override.
  const mayGoStale = !neverStale && !directives.has("s-maxage")
  const until = (directive: string, setting: CacheConfig["ttl"]): number => {
    const unsaid = mayGoStale && fresh > 0 ? SettingsSchema.toMillis(setting ?? 0) : 0
    return fresh + (neverStale ? 0 : (millisOf(directives, directive) ?? unsaid))
  }
  return {
    fresh,
    whileRevalidating: until("stale-while-revalidate", config.staleWhileRevalidate),
    onError: until("stale-if-error", config.staleIfError),
    onRequest: mayGoStale ? Infinity : fresh
  }
}

/** Whether a request's directives rule out a stored answer of this age, unless it is validated first (5.2.1). */
export const rulesOut = (asked: Directives, uses: Lifetimes, age: number): boolean => {
  if (asked.size === 0) return false
  const maxAge = millisOf(asked, "max-age")
  const minFresh = asked.has("min-fresh") ? (millisIn(asked.get("min-fresh")) ?? Infinity) : undefined
  if (asked.has("no-cache") || (minFresh !== undefined && uses.fresh - age < minFresh)) return true
  if (maxAge !== undefined && age >= maxAge) return true
  return (maxAge !== undefined || asked.has("max-stale")) && age >= uses.fresh && !takesStale(asked, uses, age)
}

/** Whether a request will take a stale answer of this age as it is, and the answer allows that. */
export const takesStale = (asked: Directives, uses: Lifetimes, age: number): boolean => {
  if (!asked.has("max-stale") || age >= uses.onRequest) return false
  const limit = asked.get("max-stale")
  return limit === undefined || age - uses.fresh <= (millisIn(limit) ?? -1)
}
