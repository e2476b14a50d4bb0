/** Reads a URL strictly enough that no part of its password can be taken for a part that is printed. */
import * as Redacted from "effect/Redacted"
import * as Result from "effect/Result"

export interface Address {
  readonly url: Redacted.Redacted
  /** The keys of its query, with `password` among them if it has one anywhere. */
  readonly keys: ReadonlySet<string>
  /** The URL with no password and no query. */
  readonly label: string
}

const FORM = "must have the form postgres://user:password@host:port/database"
const ESCAPE = "must have any @ / ? # or % in its user, password or query written as %40 %2F %3F %23 or %25"

const decodes = (text: string): boolean => Result.isSuccess(Result.try(() => decodeURIComponent(text)))

/** The failure says what the URL must be, and never quotes it. */
export const parseUrl = (given: unknown): Result.Result<Address, string> => {
  const text: unknown = Redacted.isRedacted(given) ? Redacted.value(given) : given
  const rest = typeof text === "string" ? /^postgres(?:ql)?:\/\/[^/?#]*(.*)$/is.exec(text)?.[1] : undefined
  if (typeof text !== "string" || rest === undefined) return Result.fail(FORM)
  // A password with a bare / ? or # ends the authority early, and the remainder would pass for a database or a port.
  if (/[@#]/.test(rest)) return Result.fail(ESCAPE)
  const url = URL.parse(text)
  if (url === null) return Result.fail(FORM)
  const { username, password, hostname, pathname, searchParams } = url
  if (![username, password, hostname, pathname].every(decodes)) return Result.fail(ESCAPE)

  const others = [...searchParams].filter(([key]) => key !== "password")
  const parts = [username, hostname, pathname].map(decodeURIComponent).concat(others.map((pair) => pair.join("=")))
  if (parts.some((part) => /(?<!ssl)password\s*=/i.test(part))) {
    return Result.fail("must have its password after the user and a colon, or as ?password= or &password=")
  }

  const last = (key: string): string | undefined => {
    const value = searchParams.getAll(key).at(-1)
    return value === undefined ? undefined : encodeURIComponent(value)
  }
  const [user, port] = [last("user") ?? username, last("port") ?? url.port]
  const place = `${last("host") ?? hostname}${port && `:${port}`}/${last("dbname") ?? pathname.slice(1)}`
  return Result.succeed({
    url: Redacted.make(text),
    keys: new Set([...searchParams.keys(), ...(password === "" ? [] : ["password"])]),
    label: `postgres://${user && `${user}@`}${place}`
  })
}
