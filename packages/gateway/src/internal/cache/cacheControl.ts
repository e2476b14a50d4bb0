/** Reads the header values that caching depends on. What is malformed must never make an answer last longer. */
import * as DateTime from "effect/DateTime"
import * as Headers from "effect/http/Headers"
import * as Result from "effect/Result"
import type { IncomingHttpHeaders } from "node:http"
import { membersOf } from "../http/headers.ts"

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
