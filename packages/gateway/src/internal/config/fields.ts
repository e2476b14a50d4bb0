/** Schemas and helpers for the kinds of value that several sections of the configuration have. */
import * as Schema from "effect/Schema"
import { validateHeaderName, validateHeaderValue } from "node:http"

/** An optional key, with the default that editors show for it. Its description is its doc comment in `GatewayConfig.ts`. */
export const optional = <A>(schema: Schema.Codec<A>, byDefault?: A): Schema.optional<Schema.Codec<A>> =>
  byDefault === undefined ? Schema.optional(schema) : Schema.optional(schema).annotate({ default: byDefault })

/** A string. Errors say that `expected` was expected. */
export const text = (expected: string): Schema.Codec<string> => Schema.String.annotate({ expected })

/** A string that matches a pattern, which the JSON Schema includes. */
export const textMatching = (expected: string, pattern: RegExp): Schema.Codec<string> =>
  text(expected).check(Schema.isPattern(pattern, { expected }))

export const textWhere = (expected: string, isValid: (text: string) => boolean): Schema.Codec<string> =>
  text(expected).check(Schema.makeFilter(isValid, { expected }))

export const listOf = <A>(item: Schema.Codec<A>, expected: string): Schema.Codec<ReadonlyArray<A>> =>
  Schema.Array(item).annotate({ expected })

/** An HTTP or HTTPS URL that passes `check`. No message quotes the value, because a URL can hold a password. */
export const httpUrl = (example: string, check: (url: URL) => true | string): Schema.Codec<string> =>
  text(`a URL such as ${example}`).check(
    Schema.makeFilter((value) => {
      const url = /^https?:\/\//i.test(value) ? URL.parse(value) : null
      return url === null ? `must be a URL that starts with http:// or https://, such as ${example}` : check(url)
    })
  )

const A_FILE = "the path of a file"

export const file: Schema.Codec<string> = text(A_FILE).check(Schema.isMinLength(1, { expected: A_FILE }))

/** Any string that HTTP allows as a header name. */
export const headerToken: Schema.Codec<string> = textMatching("the name of a header", /^[\w!#$%&'*+.^`|~-]+$/)

/**
 * HTTP allows these characters in a header name, but a user who types one means a pattern, which would match no header.
 * Patterns are not supported, because `x-*` would match a credential as readily as a trace id.
 */
export const rejectPattern = (name: string): true | string =>
  !/[*+^|]/.test(name) || "must be the whole name of one header; wildcards and patterns are not supported"

export const headerName: Schema.Codec<string> = headerToken.check(Schema.makeFilter(rejectPattern))

const isValidHeader = (name: string, value: string): boolean => {
  try {
    validateHeaderName(name)
    validateHeaderValue(name, value)
    return true
  } catch {
    return false
  }
}

export const headers: Schema.Codec<Readonly<Record<string, string>>> = Schema.Record(Schema.String, text("text"))
  .annotate({ expected: "a map of header names to values" })
  .check(
    Schema.makeFilter((record) => {
      const issue = "is not a valid HTTP header; check its name and value for odd characters"
      return Object.entries(record).flatMap(([name, value]) =>
        isValidHeader(name, value) ? [] : { path: [name], issue }
      )
    })
  )

const units = Object.entries({ d: 86_400_000, h: 3_600_000, m: 60_000, s: 1000 })

/** Formats a duration as a user would write it in the file. */
export const formatDuration = (millis: number): string => {
  const [unit = "ms", size = 1] =
    units.find(([unit, size]) => millis >= size && (unit === "s" || millis % size === 0)) ?? []
  return `${Number((millis / size).toFixed(2))}${unit}`
}

interface Address {
  readonly host: string
  readonly port: number
}

const ADDRESS = /^(?:(?:\[([\da-f:.]+)\]|([^\s:/[\]]*)):)?(\d{1,5})$/i

/** Parses `host:port` or `[ipv6]:port`. A port alone is on loopback, and `:port` is on every IPv4 interface. */
export const parseAddress = (text: string): Address | undefined => {
  const [, ipv6, name, port] = ADDRESS.exec(text) ?? []
  if (port === undefined || Number(port) > 65_535) return undefined
  return { host: ipv6 ?? (name === "" ? "0.0.0.0" : (name ?? "127.0.0.1")), port: Number(port) }
}

export const formatAddress = ({ host, port }: Address): string => `${host.includes(":") ? `[${host}]` : host}:${port}`

export const address: Schema.Codec<string> = textWhere(
  "an address such as 127.0.0.1:8080",
  (text) => parseAddress(text) !== undefined
)

const LOCAL = /^(?:localhost|127\.0\.0\.1)$/i

/** Whether a connection to `to` is sure to reach a listener at `listener`. */
export const reaches = (to: Address | undefined, listener: Address | undefined): boolean =>
  to !== undefined &&
  listener !== undefined &&
  to.port === listener.port &&
  to.port !== 0 &&
  (to.host === listener.host || (LOCAL.test(to.host) && (LOCAL.test(listener.host) || listener.host === "0.0.0.0")))
