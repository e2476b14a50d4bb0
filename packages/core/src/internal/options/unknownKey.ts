/** Explains a key that is not an option: it is a typo, another tool's key, or in the wrong place. */
import { memoize } from "effect/Function"
import type * as Schema from "effect/Schema"
import * as SchemaAST from "effect/SchemaAST"
import { commonLibraryKeys, otherLibraryKeys, type OtherLibraryKeys } from "./otherLibraryKeys.ts"
import { normalizeName, joinWords, likelyName } from "./spelling.ts"

type AST = SchemaAST.AST
type Advice = OtherLibraryKeys["advice"]

const ADVICE = "seawallKeyAdvice"

interface ToolAdvice {
  readonly tool: string
  readonly advice: Advice
}

/**
 * Adds advice on another tool's keys to the schema of a whole file. The advice for a key is shown at any depth, for any
 * spelling, after "is not an option;". Separate keys that share advice with spaces.
 */
export const withKeyAdvice = <A>(
  schema: Schema.Codec<A>,
  tool: string,
  advice: Readonly<Record<string, string>>
): Schema.Codec<A> => schema.annotate({ [ADVICE]: { tool, advice } satisfies ToolAdvice })

const byNormalizedKey = memoize(
  (advice: Advice) =>
    new Map(Object.entries(advice).flatMap(([keys, text]) => keys.split(" ").map((key) => [normalizeName(key), text])))
)

const adviceIn = (advice: Advice | undefined, key: string): string | undefined =>
  advice && byNormalizedKey(advice).get(normalizeName(key))

/** Names an option of a policy as the user would have to write it. */
type OptionNamer = (policy: OtherLibraryKeys, option: string) => string

/** The advice for another library's key, from the first of these policies that has any. */
export const otherLibraryAdvice = (
  key: string,
  policies: ReadonlyArray<OtherLibraryKeys>,
  nameOf: OptionNamer
): string | undefined => {
  for (const policy of policies) {
    const advice = adviceIn(policy.advice, key)
    if (advice !== undefined) {
      return advice.replace(/`(\w+)([^`]*)`/g, (_, option: string, value: string) => nameOf(policy, option) + value)
    }
  }
  return policies.length > 0 ? adviceIn(commonLibraryKeys, key) : undefined
}

const ANY_NAME = "NAME"
const ANY_ITEM = "[]"

/** The path of every key. It does not follow `Schema.suspend`, because a recursive schema has endless paths. */
const pathsUnder = (ast: AST, path: ReadonlyArray<string>): ReadonlyArray<ReadonlyArray<string>> => {
  if (SchemaAST.isUnion(ast)) return ast.types.flatMap((type) => pathsUnder(type, path))
  if (SchemaAST.isArrays(ast)) return ast.rest.flatMap((item) => pathsUnder(item, [...path, ANY_ITEM]))
  if (!SchemaAST.isObjects(ast)) return []
  return [
    ...ast.indexSignatures.flatMap(({ type }) => pathsUnder(type, [...path, ANY_NAME])),
    ...ast.propertySignatures.flatMap(({ name, type }) => {
      const here = [...path, String(name)]
      return [here, ...pathsUnder(type, here)]
    })
  ]
}

const byLastKey = memoize((ast: AST) => {
  const index = new Map<string, ReadonlyArray<ReadonlyArray<string>>>()
  for (const path of pathsUnder(ast, [])) {
    const key = normalizeName(path.at(-1) ?? "")
    index.set(key, [...(index.get(key) ?? []), path])
  }
  return index
})

/** The paths in a schema that end with a key in any spelling, and under `parent` if that is given. */
const pathsTo = (ast: AST, key: string, parent?: string): ReadonlyArray<ReadonlyArray<string>> =>
  (byLastKey(ast).get(normalizeName(key)) ?? []).filter((path) => parent === undefined || path.at(-2) === parent)

/** A longer list of paths does not help. */
const MAX_PATHS = 3

interface UnknownKey {
  readonly key: string
  /** The key of the enclosing map, if any. */
  readonly parent: PropertyKey | undefined
  /** The schema of the enclosing map. */
  readonly options: AST
  /** The options that may be written in that map. */
  readonly known: ReadonlyArray<string>
  /** The schema of the whole file, or of all the options. */
  readonly root: AST
  /** Writes the name of an option in the case style of the unknown key. */
  readonly restyle: (name: string) => string
}

interface Explanation {
  /** Continues a sentence that starts with the key. */
  readonly message: string
  /** The intended option, if the key is a typo. */
  readonly meant?: string
}

const formatKeyPath = (path: ReadonlyArray<string>, restyle: UnknownKey["restyle"]): string =>
  path
    .map((name) => (name === ANY_NAME || name === ANY_ITEM ? name : restyle(name)))
    .join(".")
    .replaceAll(`.${ANY_ITEM}`, ANY_ITEM)

/** A common word, such as `retries` or `user`, may have been meant in another sense than the other tool's. */
const isOneWord = (key: string): boolean => joinWords(key, " ") === key

/** The advice for another library's key, if the schema has the policy that it belongs to. */
const libraryAdvice = ({ key, options, known, root, restyle }: UnknownKey): string | undefined => {
  // Spring allows `resilience4j.retry.instances` as one key.
  const [first = key] = key.split(".")
  const within = isOneWord(first) ? options : root
  const policies = [
    ...otherLibraryKeys.filter(({ ownOption }) => known.includes(ownOption)),
    ...otherLibraryKeys.filter(({ policy, ownOption }) => pathsTo(within, ownOption, policy).length > 0)
  ]
  return otherLibraryAdvice(first, policies, ({ policy }, option) => {
    if (known.includes(option)) return restyle(option)
    const [found] = [options, root].flatMap((ast) => pathsTo(ast, option, policy))
    return found === undefined ? option : formatKeyPath(found, restyle)
  })
}

/** The shortest paths to an option of this name: under the key's own map if there are any, or else from the top. */
const otherPaths = ({ key, options, root, restyle }: UnknownKey): ReadonlyArray<string> => {
  const inside = pathsTo(options, key).filter((path) => path.length > 1)
  const paths = (inside.length > 0 ? inside : pathsTo(root, key)).toSorted((a, b) => a.length - b.length)
  return [...new Set(paths.map((path) => formatKeyPath(path, restyle)))].slice(0, MAX_PATHS)
}

const likelyFix = (unknown: UnknownKey): string => {
  const { key, parent, known, root, restyle } = unknown
  const choices = `choose from ${known.map(restyle).join(", ")}`

  // Only `withKeyAdvice` sets this annotation.
  const own = (root.annotations?.[ADVICE] ?? SchemaAST.resolveAt(ADVICE)(root)) as ToolAdvice | undefined
  const advice = adviceIn(own?.advice, key)
  if (advice !== undefined) return isOneWord(key) ? `${choices}. For ${own?.tool}'s ${key}, ${advice}` : advice

  const foreign = libraryAdvice(unknown)
  if (foreign !== undefined) return foreign
  if (
    (parent === "instances" || parent === "configs") &&
    otherLibraryKeys.some((each) => known.includes(each.ownOption))
  ) {
    return `leave out the level ${parent}, which is taken for a name here`
  }
  const outer = key.includes(".") ? likelyName(key.slice(0, key.indexOf(".")), known) : undefined
  if (outer !== undefined) return `a dot does not nest keys, so put the rest under ${restyle(outer)}`

  const paths = otherPaths(unknown)
  return paths.length === 0 ? choices : `it goes elsewhere, as in ${paths.join(" or ")}; here, ${choices}`
}

export const explainUnknownKey = (unknown: UnknownKey): Explanation => {
  const meant = likelyName(unknown.key, unknown.known)
  return meant === undefined
    ? { message: `is not an option; ${likelyFix(unknown)}` }
    : { message: `is not an option; did you mean ${unknown.restyle(meant)}?`, meant }
}
