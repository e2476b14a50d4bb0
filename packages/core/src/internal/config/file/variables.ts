/** `${NAME}` and `${NAME:-default}`. They are substituted after parsing, so a variable cannot add structure. */
import * as Effect from "effect/Effect"
import { escape as escapeRegExp } from "effect/RegExp"
import * as Result from "effect/Result"
import { quote } from "../../options/issues.ts"
import type { Redactor } from "../diagnostics.ts"
import type { InvalidConfig } from "../../../Errors.ts"
import { loadValues } from "../env.ts"
import type { Expand } from "../coerce.ts"

/** The most characters in a file with its aliases expanded, and the most that its variables may add. */
export const MAX_CHARACTERS = 8 * 1024 * 1024
export const TOO_MUCH_TEXT = "expands to more than the limit of 8 MiB of text"

/** The escape `$${`, a reference, or a `${` that starts neither. */
const REFERENCE = /\$\$\{|\$\{([A-Za-z_]\w*)(?::-((?:(?!\$\{)[^}])*))?\}|\$\{/g

const MALFORMED = "has a ${ that is not ${NAME} or ${NAME:-default}; write $${ to mean the characters themselves"

const namesIn = (text: string): ReadonlyArray<string> =>
  Array.from(text.matchAll(REFERENCE)).flatMap(([, name]) => name ?? [])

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

/** Loads the variables that the texts refer to. An unset variable is an error only if its text is later expanded. */
export const loadVariables = Effect.fnUntraced(function* (
  texts: ReadonlyArray<string>
): Effect.fn.Return<Redactor & { readonly expand: Expand }, InvalidConfig> {
  const values = yield* loadValues(new Set(texts.flatMap(namesIn)))
  let remaining = MAX_CHARACTERS

  const expand: Expand = (text) => {
    const errors = new Set<string>()
    const expanded = text.replace(REFERENCE, (found, name?: string, fallback?: string) => {
      if (found === "$${") return "${"
      const value = name === undefined ? undefined : (values.get(name) ?? fallback)
      if (value !== undefined && (remaining -= value.length) >= 0) return value
      if (value !== undefined) errors.add(TOO_MUCH_TEXT)
      else if (name === undefined) errors.add(MALFORMED)
      else errors.add(`needs the variable ${name}, which is not set; set it, or write \${${name}:-default}`)
      return ""
    })
    return errors.size > 0 ? Result.fail([...errors]) : Result.succeed(expanded)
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
 * Replaces the punctuation of each reference with Unicode noncharacters, keeping offsets. YAML would otherwise end the
 * value at the inner brace of `{ capacity: ${CAPACITY} }`.
 */
export const mask = (text: string): string =>
  text.replace(/\$\{\w[^{}\n"']*\}/g, (reference) =>
    reference.replace(/[{}[\],]/g, (character) => MASKS.charAt(PUNCTUATION.indexOf(character)))
  )

export const unmask = (text: string): string =>
  text.replace(/[\uFDD0-\uFDD4]/g, (character) => PUNCTUATION.charAt(MASKS.indexOf(character)))
