/** Parses a request's target and its host, and rejects those that servers would read in different ways. */
import { unescape } from "node:querystring"

/** Dot segments, also those hidden behind the separators that some servers decode or strip. */
const DOT_SEGMENT = /[/\\]\.\.?(?:$|[/\\;\0])/

const ABSOLUTE_FORM = /^https?:\/\/([^/?#]*)/i

/** A path segment as routes see it, so that `/%61dmin` cannot slip past the route for `/admin`. */
export const decodeSegment = (segment: string): string => (segment.includes("%") ? unescape(segment) : segment)

/** Some servers decode a path again after the proxy or the framework in front of them has. */
const DECODINGS = 3

/** Whether some server would read a path as having a `.` or `..` segment. */
export const hasDotSegment = (path: string): boolean => {
  let decoded = path
  for (let count = 0; count < DECODINGS && decoded.includes("%"); count++) decoded = unescape(decoded)
  return DOT_SEGMENT.test(decoded)
}

export interface RequestTarget {
  /** The host and port of a target in absolute form, which count in place of `Host` (RFC 9112, 3.2.2). */
  readonly authority: string | undefined
  /** Exactly as it was sent. */
  readonly path: string
  /** With its question mark, or empty. */
  readonly query: string
}

/**
 * Splits a request's target, or returns undefined if it cannot be routed safely. Servers disagree on how to resolve dot
 * segments, so a path that has them is rejected: any one reading could let it reach what its route does not cover.
 */
export const parseTarget = (url: string): RequestTarget | undefined => {
  let target = url
  let authority: string | undefined
  if (!url.startsWith("/")) {
    const origin = ABSOLUTE_FORM.exec(url)
    if (origin === null) return undefined
    authority = origin[1]
    target = url.slice(origin[0].length)
  }
  const mark = target.indexOf("?")
  const path = (mark < 0 ? target : target.slice(0, mark)) || "/"
  if (path.includes("#") || hasDotSegment(path)) return undefined
  return { authority, path, query: mark < 0 ? "" : target.slice(mark) }
}

/** A name or an address, and perhaps a port. Whatever else a URL allows there, servers do not agree on. */
const AUTHORITY = /^(?:[\w.~-]{1,254}|\[[\da-f:.]{2,45}\])(?::\d{0,5})?$/i

export const isAuthority = (text: string): boolean => AUTHORITY.test(text)

/** The host and port that a request is for: empty if it names none, and undefined if they are malformed. */
export const authorityOf = (target: RequestTarget, host: string = ""): string | undefined => {
  const authority = target.authority ?? host
  return isAuthority(authority) || (authority === "" && target.authority === undefined) ? authority : undefined
}

/** A host as routes see it: in lower case, with no port and no final dot. */
export const hostNameOf = (authority: string): string => authority.toLowerCase().replace(/\.?(?::\d*)?$/, "")
