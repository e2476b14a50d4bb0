/** `${NAME}` and `${NAME:-default}`. They are filled into values after parsing, so a variable cannot add structure. */
import * as Effect from "effect/Effect"
import * as Result from "effect/Result"
import { quote } from "../../options/issues.ts"
import type { Redactor } from "../diagnostics.ts"
import type { InvalidConfig } from "../InvalidConfig.ts"
import { loadValues } from "../env.ts"
import type { Expand } from "../coerce.ts"
import { MAX_CHARACTERS, TOO_MUCH_TEXT } from "./limits.ts"

/** The escape `$${`, a reference, or a `${` that starts neither. */
const REFERENCE = /\$\$\{|\$\{([A-Za-z_]\w*)(?::-((?:(?!\$\{)[^}])*))?\}|\$\{/g

const MALFORMED = "has a ${ that is not ${NAME} or ${NAME:-default}; write $${ to mean the characters themselves"

const namesIn = (text: string): ReadonlyArray<string> =>
  Array.from(text.matchAll(REFERENCE)).flatMap(([, name]) => name ?? [])

const escapeRegExp = (text: string): string => text.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&")

const makeRedact = (values: ReadonlyMap<string, string>): Redactor["redact"] => {
  const spellings = Array.from(values)
    .flatMap(([name, value]) => [value, JSON.stringify(value).slice(1, -1)].map((text) => ({ name, text })))
    .sort((a, b) => b.text.length - a.text.length)
  return (message) => {
    const present = spellings.filter(({ text }) => message.includes(text))
    if (present.length === 0) return message
    // A short value, such as 1, is hidden only where it stands as a word of its own.
    const patterns = present.map(({ text }) =>
      text.length < 6 ? `(?<!\\w)${escapeRegExp(text)}(?!\\w)` : escapeRegExp(text)
    )
    return message.replace(
      new RegExp(patterns.join("|"), "g"),
      (found) => `\${${present.find(({ text }) => text === found)?.name}}`
    )
  }
}

/** Looks up the variables that some texts refer to. One that is unset is a mistake only if its text is then used. */
export const loadVariables = Effect.fnUntraced(function* (
  texts: ReadonlyArray<string>
): Effect.fn.Return<Redactor & { readonly expand: Expand }, InvalidConfig> {
  const values = yield* loadValues(new Set(texts.flatMap(namesIn)))
  let remaining = MAX_CHARACTERS

  const expand: Expand = (text) => {
    const diagnostics = new Set<string>()
    const expanded = text.replace(REFERENCE, (found, name?: string, fallback?: string) => {
      if (found === "$${") return "${"
      const value = name === undefined ? undefined : (values.get(name) ?? fallback)
      if (value !== undefined && (remaining -= value.length) >= 0) return value
      if (value !== undefined) diagnostics.add(TOO_MUCH_TEXT)
      else if (name === undefined) diagnostics.add(MALFORMED)
      else diagnostics.add(`needs the variable ${name}, which is not set; set it, or write \${${name}:-default}`)
      return ""
    })
    return diagnostics.size > 0 ? Result.fail([...diagnostics]) : Result.succeed(expanded)
  }

  return {
    expand,
    placeholder: (text) => (namesIn(text).length > 0 ? `the value of ${quote(text).slice(1, -1)}` : undefined),
    redact: makeRedact(values)
  }
})

const PUNCTUATION = "{}[],"
const MASKS = "\uFDD0\uFDD1\uFDD2\uFDD3\uFDD4"

/**
 * Swaps the punctuation of each reference for Unicode's noncharacters, one for one. YAML would otherwise end a value
 * at the brace in `{ capacity: ${CAPACITY} }`, which is how people write it.
 */
export const mask = (text: string): string =>
  text.replace(/\$\{\w[^{}\n"']*\}/g, (reference) =>
    reference.replace(/[{}[\],]/g, (character) => MASKS.charAt(PUNCTUATION.indexOf(character)))
  )

export const unmask = (text: string): string =>
  text.replace(/[\uFDD0-\uFDD4]/g, (character) => PUNCTUATION.charAt(MASKS.indexOf(character)))
