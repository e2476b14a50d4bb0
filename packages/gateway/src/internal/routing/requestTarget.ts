import { unescape } from "node:querystring"

/** Dot segments, also those hidden behind the separators that some servers decode or strip. */
const DOT_SEGMENT = /[/\\]\.\.?(?:$|[/\\;\0])/

const ABSOLUTE_FORM = /^https?:\/\/[^/?#]*/i

/** A path segment as routes see it, so that `/%61dmin` cannot slip past the route for `/admin`. */
export const decodeSegment = (segment: string): string => (segment.includes("%") ? unescape(segment) : segment)

/** Some servers decode a path again after the proxy or the framework in front of them has. */
const DECODINGS = 3

/** Whether some server would read a path as climbing out of, or standing still in, its folder. */
export const hasDotSegment = (path: string): boolean => {
  let decoded = path
  for (let count = 0; count < DECODINGS && decoded.includes("%"); count++) decoded = unescape(decoded)
  return DOT_SEGMENT.test(decoded)
}

export interface RequestTarget {
  /** Exactly as it was sent. */
  readonly path: string
  /** With its question mark, or empty. */
  readonly query: string
}

/**
 * Splits a request's target, or returns undefined if it cannot be routed safely. Servers disagree on how to resolve dot
 * segments, so a path that has them is refused: any one reading could let it reach what its route does not cover.
 */
export const parseTarget = (url: string): RequestTarget | undefined => {
  let target = url
  if (!url.startsWith("/")) {
    const origin = ABSOLUTE_FORM.exec(url)?.[0]
    if (origin === undefined) return undefined
    target = url.slice(origin.length)
  }
  const mark = target.indexOf("?")
  const path = (mark < 0 ? target : target.slice(0, mark)) || "/"
  if (path.includes("#") || hasDotSegment(path)) return undefined
  return { path, query: mark < 0 ? "" : target.slice(mark) }
}
