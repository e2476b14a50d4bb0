/** Keeps a password that is among the arguments out of all that a command prints, wherever it was typed. */
import { normalize } from "node:path"
import * as Console from "effect/Console"
import * as Layer from "effect/Layer"
import { oneLine, printable } from "./output.ts"

/** Each gives the text that leads to a password, and the password. They take more than a URL's grammar would. */
const PATTERNS = [
  /(password\s*=)((?:[^&]|&(?!\w+=))+)/gi,
  // In the user part. A port does not begin one, though an @ in the query's password may follow it.
  /(?:(?::\/|postgres(?:ql)?:?\/?)(?=\/)|postgres(?:ql)?(?=:(?!\/)))\/*([:/][^:/]*:)(?!\d+[/?][^@]*password=)(.+)@/gis,
  // With no host.
  /postgres(?:ql)?:\/(\/[^:/@[]*:)(?!\d*(?:[/?]|$))([^@]+)$/gis
]

const escaped = (text: string): string => JSON.stringify(text).slice(1, -1)

/** The ways in which a message may quote an argument. */
const forms = [String, escaped, oneLine, normalize].flatMap((form) => [form, (text: string) => printable(form(text))])

const sharedStart = (a: string, b: string): number => {
  let length = 0
  while (length < a.length && a[length] === b[length]) length++
  return length
}

/** A password is hidden only after what led to it, so a short one garbles nothing else, and one cut short is found. */
export const hidePasswords = (args: ReadonlyArray<string>): ((text: string) => string) => {
  const secrets = new Map<string, Array<string>>()
  for (const [, lead = "", password = ""] of args.flatMap((arg) =>
    PATTERNS.flatMap((each) => [...arg.matchAll(each)])
  )) {
    for (const form of forms) secrets.set(form(lead), [...(secrets.get(form(lead)) ?? []), form(password)])
  }
  const hide = (text: string, [lead, passwords]: readonly [string, ReadonlyArray<string>]): string => {
    let [done, rest] = ["", text]
    for (let at = rest.indexOf(lead); at >= 0; at = rest.indexOf(lead)) {
      const after = rest.slice(at + lead.length)
      const length = Math.max(...passwords.map((password) => sharedStart(password, after)))
      done += rest.slice(0, at + lead.length) + (length > 0 ? "***" : "")
      rest = after.slice(length)
    }
    return done + rest
  }
  return (text) => [...secrets].reduce(hide, text)
}

/** A console that hides the passwords among this process's arguments. */
export const redactingConsole: Layer.Layer<never> = Layer.sync(Console.Console, () => {
  const hide = hidePasswords(process.argv.slice(2))
  const through =
    (method: "log" | "error") =>
    (...values: ReadonlyArray<unknown>): void =>
      console[method](...values.map((value) => (typeof value === "string" ? hide(value) : value)))
  return { ...console, log: through("log"), error: through("error") }
})
