/** Reads the header values that caching depends on. What is malformed must never make an answer last longer. */
import type { IncomingHttpHeaders } from "node:http"
import { membersOf } from "../proxy/headers.ts"

/** The directives of `Cache-Control` by name, each with its argument or empty. */
export type Directives = ReadonlyMap<string, string>

/** A comma in quotes parts nothing. A semicolon or a space does, so that `max-age=60; private` is private. */
const DIRECTIVE = /([^\s,;=]+)\s*(?:=\s*(?:"((?:[^"\\]|\\.)*)"|([^\s,;]*)))?/g

/** Of a repeated directive the first counts (4.2.1). `Pragma: no-cache` counts only where there is no other word. */
export const directivesOf = (headers: IncomingHttpHeaders): Directives => {
  const text = headers["cache-control"] ?? (membersOf(headers.pragma).includes("no-cache") ? "no-cache" : "")
  const directives = new Map<string, string>()
  for (const [, name = "", quoted, bare = ""] of String(text).toLowerCase().matchAll(DIRECTIVE)) {
    if (!directives.has(name)) directives.set(name, quoted ?? bare)
  }
  return directives
}

/** A number of seconds, as milliseconds. One that is too great counts as 2^31 (1.2.2). */
export const millisIn = (seconds: string | undefined): number | undefined =>
  seconds !== undefined && /^\d+$/.test(seconds) ? Math.min(Number(seconds), 2 ** 31) * 1000 : undefined

/** The usual form of a date and RFC 850's, and then that of C's `asctime`, which is in GMT without saying so. */
const ZONED = /^[a-z]+, \d\d?[ -][a-z]{3}[ -]\d{2,4} \d\d:\d\d:\d\d (?:GMT|UTC|[+-]\d{4})$/i
const ASCTIME = /^[a-z]{3} [a-z]{3} [ \d]\d \d\d:\d\d:\d\d \d{4}$/i

/** An HTTP date (RFC 9110, 5.6.7) in milliseconds, or else NaN. `Date.parse` alone would take `3600` for a year. */
export const timeIn = (date: string | undefined = ""): number => {
  const text = date.trim()
  if (ASCTIME.test(text)) return Date.parse(`${text} GMT`)
  return ZONED.test(text) ? Date.parse(text) : NaN
}

/** The value of a header that should have come only once. */
export const first = (value: IncomingHttpHeaders[string]): string | undefined =>
  Array.isArray(value) ? value[0] : value
