/** Hides a password in any argument from all that a command prints, even if the URL was passed to the wrong flag. */
import { normalize } from "node:path"
import * as Console from "effect/Console"
import * as Layer from "effect/Layer"
import { oneLine, printable } from "./output.ts"

/** Each pattern captures the text before a password, and the password. They match malformed URLs too. */
const PATTERNS = [
  /(password\s*=)((?:[^&]|&(?!\w+=))+)/gi,
  // In the user part. A port is not the start of a password, even if a password in the query contains an @.
  /(?:(?::\/|postgres(?:ql)?:?\/?)(?=\/)|postgres(?:ql)?(?=:(?!\/)))\/*([:/][^:/]*:)(?!\d+[/?][^@]*password=)(.+)@/gis,
  // In a URL with no host.
  /postgres(?:ql)?:\/(\/[^:/@[]*:)(?!\d*(?:[/?]|$))([^@]+)$/gis
]

const escaped = (text: string): string => JSON.stringify(text).slice(1, -1)

/** The ways in which a message may quote an argument. */
const forms = [String, escaped, oneLine, normalize].flatMap((form) => [form, (text: string) => printable(form(text))])

const commonPrefixLength = (a: string, b: string): number => {
  let length = 0
  while (length < a.length && a[length] === b[length]) length++
  return length
}

/** Hides a password only after its prefix, so that a short one garbles no other text and a truncated one is found. */
export const hidePasswords = (args: ReadonlyArray<string>): ((text: string) => string) => {
  const secrets = new Map<string, Array<string>>()
  const matches = args.flatMap((arg) => PATTERNS.flatMap((pattern) => [...arg.matchAll(pattern)]))
  for (const [, prefix = "", password = ""] of matches) {
    for (const form of forms) secrets.set(form(prefix), [...(secrets.get(form(prefix)) ?? []), form(password)])
  }
  const hide = (text: string, [prefix, passwords]: readonly [string, ReadonlyArray<string>]): string => {
    let [done, rest] = ["", text]
    for (let at = rest.indexOf(prefix); at >= 0; at = rest.indexOf(prefix)) {
      const after = rest.slice(at + prefix.length)
      const length = Math.max(...passwords.map((password) => commonPrefixLength(password, after)))
      done += rest.slice(0, at + prefix.length) + (length > 0 ? "***" : "")
      rest = after.slice(length)
    }
    return done + rest
  }
  return (text) => [...secrets].reduce(hide, text)
}

/** A console that hides the passwords in this process's arguments. */
export const redactingConsole: Layer.Layer<never> = Layer.sync(Console.Console, () => {
  const hide = hidePasswords(process.argv.slice(2))
  const redacting =
    (method: "log" | "error") =>
    (...values: ReadonlyArray<unknown>): void =>
      console[method](...values.map((value) => (typeof value === "string" ? hide(value) : value)))
  return { ...console, log: redacting("log"), error: redacting("error") }
})
