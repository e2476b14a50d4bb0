import { nearest } from "../options/problems.ts"

/** What the snake_case, kebab-case, camelCase and CONSTANT_CASE spellings of a word have in common. */
export const fold = (word: string): string =>
  word
    .normalize("NFKC")
    .replace(/(?<=[^ ])[ _-]/g, "")
    .toLowerCase()

/** The words of a name in any style, joined by `separator`. */
export const joinWords = (name: string, separator: string): string =>
  (name.replace(/([\p{Ll}\p{N}])(\p{Lu})/gu, "$1 $2").match(/[\p{L}\p{N}]+/gu) ?? []).join(separator)

/** A camelCase name in the style of `sample`. */
export const spellLike = (name: string, sample: string): string => {
  const separator = /[a-z]([_-])[a-z]/i.exec(sample)?.[1]
  return separator === undefined ? name : joinWords(name, separator).toLowerCase()
}

/** The known name that `word` is likely to be a slip for, in whatever style it is written. */
export const likelyName = (word: string, known: ReadonlyArray<string>): string | undefined => {
  const folded = known.map(fold)
  const meant = nearest(fold(word), folded)
  return meant === undefined ? undefined : known[folded.indexOf(meant)]
}
