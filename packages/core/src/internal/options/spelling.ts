/** Converts names between case styles, and finds the name that a typo was meant to be. */

/** Maps the snake_case, kebab-case, camelCase and CONSTANT_CASE spellings of a name to the same text. */
export const normalizeName = (word: string): string =>
  word
    .normalize("NFKC")
    .replace(/(?<=[^ ])[ _-]/g, "")
    .toLowerCase()

const wordsOf = (name: string): ReadonlyArray<string> =>
  name.replace(/([\p{Ll}\p{N}])(\p{Lu})/gu, "$1 $2").match(/[\p{L}\p{N}]+/gu) ?? []

/** The words of a name in any style, joined by `separator`. */
export const joinWords = (name: string, separator: string): string => wordsOf(name).join(separator)

/** A camelCase name in the style of `sample`. */
export const matchStyle = (name: string, sample: string): string => {
  const separator = /[a-z]([_-])[a-z]/i.exec(sample)?.[1]
  return separator === undefined ? name : joinWords(name, separator).toLowerCase()
}

/** The number of edits between two words. An edit adds, drops or changes a character, or swaps two neighbours. */
const distance = (a: string, b: string): number => {
  let before: ReadonlyArray<number> = []
  let row = Array.from({ length: b.length + 1 }, (_, index) => index)
  for (let i = 0; i < a.length; i++) {
    const next = [i + 1]
    for (let j = 0; j < b.length; j++) {
      const swap = a[i] === b[j - 1] && a[i - 1] === b[j] ? (before[j - 1] ?? Infinity) + 1 : Infinity
      next.push(Math.min((row[j + 1] ?? 0) + 1, (next[j] ?? 0) + 1, (row[j] ?? 0) + (a[i] === b[j] ? 0 : 1), swap))
    }
    before = row
    row = next
  }
  return row[b.length] ?? 0
}

/** The known word that is the fewest edits from `word`, if that is at most `maxEdits`. */
export const nearest = (word: string, known: ReadonlyArray<string>, maxEdits: number): string | undefined => {
  const typed = word.slice(0, 128).toLowerCase()
  let best: string | undefined
  let fewest = Math.floor(maxEdits) + 1
  for (const candidate of known) {
    if (Math.abs(candidate.length - typed.length) >= fewest) continue
    const edits = distance(typed, candidate.toLowerCase())
    if (edits < fewest) [best, fewest] = [candidate, edits]
  }
  return best
}

/**
 * Whether `typed` is a typo of `name`. Only the words that differ are compared, because a name with another word means
 * something else, however similar the rest: `minDelay` is not a typo of `maxDelay`.
 */
const isTypoOf = (typed: string, name: string): boolean => {
  let [given, wanted] = [typed, normalizeName(name)]
  if (Math.abs(given.length - wanted.length) > 2 || given.replace(/\D/g, "") !== wanted.replace(/\D/g, "")) return false
  const words = wordsOf(name).map(normalizeName)
  for (const word of words) {
    if (!given.startsWith(word) || !wanted.startsWith(word)) break
    given = given.slice(word.length)
    wanted = wanted.slice(word.length)
  }
  for (const word of words.toReversed()) {
    if (!given.endsWith(word) || !wanted.endsWith(word)) break
    given = given.slice(0, -word.length)
    wanted = wanted.slice(0, -word.length)
  }
  return distance(given, wanted) <= (Math.max(given.length, wanted.length) > 5 ? 2 : 1)
}

/** The known name of which `word`, in any case style, is probably a typo. */
export const likelyName = (word: string, known: ReadonlyArray<string>): string | undefined => {
  const typed = normalizeName(word.slice(0, 128))
  const candidates = known.filter((name) => isTypoOf(typed, name))
  const normalized = candidates.map(normalizeName)
  const meant = nearest(typed, normalized, 2)
  return meant === undefined ? undefined : candidates[normalized.indexOf(meant)]
}
