/** What to tell someone whose key is not an option: what another tool's key is here, the key they meant, or where it goes. */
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
 * Gives the schema of a whole file advice on another tool's keys. The advice for a key is shown at any depth, for any
 * spelling, after "is not an option;". Keys that share advice are written with spaces between them.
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

/** Names an option of a policy, as the one who reads the message would have to write it. */
type OptionNamer = (policy: OtherLibraryKeys, option: string) => string

/** What is known of another library's key, from the first of these policies that has it. */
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

/** The path of every key. It does not follow `Schema.suspend`, since a schema that holds itself has no end. */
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

/** More places than this are no help. */
const MAX_PATHS = 3

export interface UnknownKey {
  readonly key: string
  /** The key that it is under, if any. */
  readonly parent: PropertyKey | undefined
  /** The set of options that lacks it, and those of them that may be written here. */
  readonly options: AST
  readonly known: ReadonlyArray<string>
  /** The schema of the whole file, or of all the options. */
  readonly root: AST
  /** Puts one of our keys in the writer's style. */
  readonly restyle: (name: string) => string
}

export interface Explanation {
  /** Reads on from the key. */
  readonly message: string
  /** The option that the key is a slip for, if it is one. */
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

/** The nearest places that have an option of this name: those under the key's own map, or else those nearest the top. */
const otherPaths = ({ key, options, root, restyle }: UnknownKey): ReadonlyArray<string> => {
  const inside = pathsTo(options, key).filter((path) => path.length > 1)
  const paths = (inside.length > 0 ? inside : pathsTo(root, key)).toSorted((a, b) => a.length - b.length)
  return [...new Set(paths.map((path) => formatKeyPath(path, restyle)))].slice(0, MAX_PATHS)
}

const fixFor = (unknown: UnknownKey): string => {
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
    ? { message: `is not an option; ${fixFor(unknown)}` }
    : { message: `is not an option; did you mean ${unknown.restyle(meant)}?`, meant }
}
