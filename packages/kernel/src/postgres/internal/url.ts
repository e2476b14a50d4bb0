/** Parses a URL as libpq does, but so strictly that no part of its password can be taken for a part that is printed. */
import { isIP } from "node:net"
import { unescape } from "node:querystring"
import * as Redacted from "effect/Redacted"
import * as Result from "effect/Result"

export interface ParsedUrl {
  /** Every setting by its query key, including the URL's own user, password, host, port and dbname. */
  readonly settings: ReadonlyMap<string, string>
  /** The URL with no password and no query. */
  readonly label: string
}

export const SCHEMA_NAME = "a name of 1 to 63 printable ASCII characters"
export const isSchemaName = (text: string): boolean => /^[ -~]{1,63}$/.test(text)

const WRONG_FORM = "must have the form postgres://user:password@host:port/database"
const NEEDS_ESCAPING = "must have any @ / ? # or % in its user, password or query written as %40 %2F %3F %23 or %25"
const SEVERAL_HOSTS =
  "must have one host, since several hosts are not supported. Use a name or a proxy that leads to the primary"

const URL_PARTS = /^postgres(?:ql)?:\/\/(?:([^:/?#]*)(?::([^/?#]*))?@)?([^/?#]*)(?:\/([^?]*))?(?:\?(.*))?$/is
const HOST_AND_PORT = /^(?:\[([^\]\s]+)\]|([^:[\]\s]*))(?::(\d*))?$/

/** A password with an unescaped / ? or # ends the authority early, and leaves its @ in what follows. */
const mayBePasswordTail = (pair: string): boolean =>
  /[@#]/.test(pair) && !/^(?:(?:ssl)?password=|user=[^:]*$)/.test(pair)

/** A + is literal. But form encoding writes a space as +, so it is read as one where `options` must have a space. */
const valueOf = (key: string, value: string): string =>
  unescape(key === "options" ? value.replaceAll(/(?<=(?:^|\+|%20)-c|\\|%5C)\+|\+(?=-)/gi, " ") : value)

const isIntegerIn = (text: string, least: number, most: number): boolean =>
  Number.isInteger(Number(text)) && Number(text) >= least && Number(text) <= most

/** What the values of some keys must be. The driver's own errors would quote the values. */
const RULES: Readonly<Record<string, readonly [accept: (value: string) => boolean, problem: string]>> = {
  port: [(value) => isIntegerIn(value, 1, 65_535), "must have a port from 1 to 65535"],
  hostaddr: [(value) => isIP(value) !== 0, "must have a hostaddr that is an IP address"],
  connect_timeout: [(value) => isIntegerIn(value, -Infinity, Infinity), "must have a connect_timeout in whole seconds"],
  pgbouncer: [(value) => /^(?:true|false|1|0)$/i.test(value), "must have pgbouncer=true or pgbouncer=false"],
  seawall_schema: [isSchemaName, `must have a seawall_schema that is ${SCHEMA_NAME}`]
}

const checkSettings = (settings: ReadonlyMap<string, string>): string | undefined => {
  for (const [key, value] of settings) {
    if (key !== "password" && /(?<!ssl)password\s*=/i.test(`${key}=${value}`)) {
      return "must have its password after the user and a colon, or as ?password= or &password="
    }
    if (value.includes("\0")) return "must not have %00"
    if (["host", "hostaddr", "port"].includes(key) && value.includes(",")) return SEVERAL_HOSTS
    const [accept, problem] = Object.hasOwn(RULES, key) ? (RULES[key] ?? []) : []
    if (value !== "" && accept?.(value) === false) return problem
  }
  return undefined
}

const labelOf = (settings: ReadonlyMap<string, string>): string => {
  const part = (key: string): string => encodeURIComponent(settings.get(key) ?? "")
  const [user, port] = [part("user"), part("port")]
  const key = settings.get("host") ? "host" : "hostaddr"
  const host = isIP(settings.get(key) ?? "") === 6 ? `[${settings.get(key)}]` : part(key)
  return `postgres://${user && `${user}@`}${host}${port && `:${port}`}/${part("dbname")}`
}

/** A failure says what the URL must be, and never quotes it. */
export const parseUrl = (given: unknown): Result.Result<ParsedUrl, string> => {
  const text: unknown = Redacted.isRedacted(given) ? Redacted.value(given) : given
  // A URL from a file often ends with a line break.
  const parts = typeof text === "string" ? URL_PARTS.exec(text.trimEnd().replaceAll(/[\t\n\r]/g, "")) : null
  if (parts === null || /\p{Surrogate}/u.test(parts[0])) {
    return Result.fail(typeof text === "string" && text.includes("#") ? NEEDS_ESCAPING : WRONG_FORM)
  }
  const [, user, password, hostAndPort = "", dbname = "", query = ""] = parts
  const pairs = query.split("&").filter((pair) => pair !== "")
  if (/[@#]/.test(dbname) || pairs.some(mayBePasswordTail)) return Result.fail(NEEDS_ESCAPING)
  if (hostAndPort.includes(",")) return Result.fail(SEVERAL_HOSTS)
  const [valid, bracketed, host = bracketed, port] = HOST_AND_PORT.exec(hostAndPort) ?? []
  if (valid === undefined) return Result.fail(WRONG_FORM)

  const settings = new Map<string, string>()
  for (const [key, value] of Object.entries({ user, password, host, port, dbname })) {
    const decoded = Result.try(() => decodeURIComponent(value ?? ""))
    if (Result.isFailure(decoded)) return Result.fail(NEEDS_ESCAPING)
    if (decoded.success !== "") settings.set(key, decoded.success)
  }
  for (const pair of pairs) {
    const [name = "", ...value] = pair.split("=")
    const key = unescape(name)
    // The order is kept, since the later of two keys that mean the same wins.
    settings.delete(key)
    settings.set(key, valueOf(key, value.join("=")))
  }
  const problem = checkSettings(settings)
  return problem === undefined ? Result.succeed({ settings, label: labelOf(settings) }) : Result.fail(problem)
}
