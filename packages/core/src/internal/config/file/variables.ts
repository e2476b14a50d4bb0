/** `${NAME}` and `${NAME:-default}`. They are filled into values after parsing, so a variable cannot add structure. */
import * as Effect from "effect/Effect"
import * as Result from "effect/Result"
import { quote } from "../../options/issues.ts"
import type { Discretion } from "../diagnostics.ts"
import type { InvalidConfig } from "../InvalidConfig.ts"
import { valuesOf } from "../env.ts"
import type { Expand } from "../coerce.ts"
import { MAX_CHARACTERS, TOO_MUCH_TEXT } from "./limits.ts"

/** The escape `$${`, a reference, or a `${` that starts neither. */
const REFERENCE = /\$\$\{|\$\{([A-Za-z_]\w*)(?::-((?:(?!\$\{)[^}])*))?\}|\$\{/g

const MALFORMED = "has a ${ that is not ${NAME} or ${NAME:-default}; write $${ to mean the characters themselves"

const namesIn = (text: string): ReadonlyArray<string> =>
  Array.from(text.matchAll(REFERENCE)).flatMap(([, name]) => name ?? [])

const escapeRegExp = (text: string): string => text.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&")

const scrubber = (values: ReadonlyMap<string, string>): Discretion["scrub"] => {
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
export const variablesOf = Effect.fnUntraced(function* (
  texts: ReadonlyArray<string>
): Effect.fn.Return<Discretion & { readonly expand: Expand }, InvalidConfig> {
  const values = yield* valuesOf(new Set(texts.flatMap(namesIn)))
  let room = MAX_CHARACTERS

  const expand: Expand = (text) => {
    const mistakes = new Set<string>()
    const expanded = text.replace(REFERENCE, (found, name?: string, fallback?: string) => {
      if (found === "$${") return "${"
      const value = name === undefined ? undefined : (values.get(name) ?? fallback)
      if (value !== undefined && (room -= value.length) >= 0) return value
      if (value !== undefined) mistakes.add(TOO_MUCH_TEXT)
      else if (name === undefined) mistakes.add(MALFORMED)
      else mistakes.add(`needs the variable ${name}, which is not set; set it, or write \${${name}:-default}`)
      return ""
    })
    return mistakes.size > 0 ? Result.fail([...mistakes]) : Result.succeed(expanded)
  }

  return {
    expand,
    standIn: (text) => (namesIn(text).length > 0 ? `the value of ${quote(text).slice(1, -1)}` : undefined),
    scrub: scrubber(values)
  }
})

const PUNCTUATION = "{}[],"
const STAND_INS = "\uFDD0\uFDD1\uFDD2\uFDD3\uFDD4"

/**
 * Swaps the punctuation of each reference for Unicode's noncharacters, one for one. YAML would otherwise end a value
 * at the brace in `{ capacity: ${CAPACITY} }`, which is how people write it.
 */
export const mask = (text: string): string =>
  text.replace(/\$\{\w[^{}\n"']*\}/g, (reference) =>
    reference.replace(/[{}[\],]/g, (character) => STAND_INS.charAt(PUNCTUATION.indexOf(character)))
  )

export const unmask = (text: string): string =>
  text.replace(/[\uFDD0-\uFDD4]/g, (character) => PUNCTUATION.charAt(STAND_INS.indexOf(character)))
