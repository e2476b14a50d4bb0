/** Converts a tree of text to the input of a schema, and records where each value was written. */
import * as Result from "effect/Result"
import * as SchemaAST from "effect/SchemaAST"
import { normalizeName, matchStyle } from "../options/spelling.ts"
import { explainUnknownKey } from "../options/unknownKey.ts"
import {
  variantsOf,
  acceptsAnything,
  isCodeOnly,
  isDuration,
  isOptional,
  isOptions,
  isWritable,
  issuesWith
} from "./schemaAst.ts"
import { entriesOf, type Entry, isBlank, isNull, type List, type Mapping, type Node, type Position } from "./tree.ts"

type AST = SchemaAST.AST

/** Where a value is: its path of keys as they were written, and the position of the last key. */
export interface Location {
  readonly path: ReadonlyArray<string | number>
  readonly at: Position
}

export interface Diagnostic extends Location {
  readonly message: string
}

export interface Coerced extends Location {
  readonly node: Node
  readonly variants: ReadonlyArray<AST>
  readonly value: unknown
  /** The children, by the schema's spelling of their keys. */
  readonly children: ReadonlyMap<PropertyKey, Coerced>
  /** Errors that the schema cannot see, in how this value or its keys are written. */
  readonly diagnostics: ReadonlyArray<Diagnostic>
  /** Whether an error is already reported for this value, so that the schema's error would be noise. */
  readonly reported?: boolean
}

/** Substitutes the variables in a scalar, or fails with what is wrong with them. */
export type Expand = (text: string) => Result.Result<string, ReadonlyArray<string>>

type Content = Pick<Coerced, "value"> & Partial<Pick<Coerced, "children" | "diagnostics" | "reported">>

const none: ReadonlyMap<PropertyKey, Coerced> = new Map()

export const diagnosticsIn = (coerced: Coerced): ReadonlyArray<Diagnostic> => [
  ...coerced.diagnostics,
  ...Array.from(coerced.children.values()).flatMap(diagnosticsIn)
]

/** Replaces text that fits no variant of the schema, so that the schema fails and says what it expected. */
const INVALID = Symbol("unreadable")

const DECIMAL = /^[+-]?(?:\d+(?:_\d+)*(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?$/i

export const toNumber = (text: string): number | undefined => {
  const word = text.trim()
  if (word.length > 64) return undefined
  return DECIMAL.test(word) || /^0(?:x[\da-f]+|o[0-7]+)$/i.test(word) ? Number(word.replaceAll("_", "")) : undefined
}

export const toFlag = (text: string): boolean | undefined =>
  /^\s*(?:true|yes|on)\s*$/i.test(text) ? true : /^\s*(?:false|no|off)\s*$/i.test(text) ? false : undefined

/** The value of unquoted text in plain YAML, with no schema. */
const yamlValueOf = (text: string): unknown =>
  /^(?:true|false)$/i.test(text) ? toFlag(text) : text.includes("_") ? text : (toNumber(text) ?? text)

const parseScalarAs = (variant: AST, text: string, plain: boolean): unknown => {
  if (acceptsAnything(variant)) return plain ? yamlValueOf(text) : text
  if (isDuration(variant)) return text.trim()
  switch (variant._tag) {
    case "String":
    case "TemplateLiteral":
      return text
    case "Number":
      return toNumber(text)
    case "Boolean":
      return toFlag(text)
    case "Literal": {
      const { literal } = variant
      if (typeof literal === "string")
        return normalizeName(literal) === normalizeName(text.trim()) ? literal : undefined
      return literal === (typeof literal === "boolean" ? toFlag(text) : toNumber(text)) ? literal : undefined
    }
    default:
      return undefined
  }
}

const coerceScalar = (variants: ReadonlyArray<AST>, text: string, plain: boolean): unknown => {
  const candidates = variants.flatMap((variant) => {
    const value = parseScalarAs(variant, text, plain)
    return value === undefined ? [] : [{ variant, value }]
  })
  if (candidates.length === 0) {
    // 1 and 0 are booleans only where nothing else is allowed: `budget: 0` must not mean `false`, which lifts the limit.
    return variants.every(SchemaAST.isBoolean) && /^[01]$/.test(text.trim()) ? text.trim() === "1" : INVALID
  }
  const valid =
    candidates.length > 1 ? candidates.filter(({ variant, value }) => issuesWith(variant, value).length === 0) : []
  const asWritten = plain ? yamlValueOf(text) : text
  return (valid.find(({ value }) => value === asWritten) ?? valid[0] ?? candidates[0])?.value
}

const reject = (location: Location, ...messages: ReadonlyArray<string>): Content => ({
  value: INVALID,
  reported: true,
  diagnostics: messages.map((message) => ({ ...location, message }))
})

/** Top-level keys that hold anchors or are meant for editors. They are ignored. */
const isExtensionKey = (key: string): boolean => /^x[-_]/i.test(key) || key === "$schema"

const repeatedKey = (entry: Entry, first: Entry): string =>
  `is given twice, first ${first.key === entry.key ? "" : `as ${first.key} `}on line ${first.at.line}; remove one`

/** The intended key, if YAML has read `a:1` or `a = 1` as one key. */
const keyJoinedIn = (key: string): string | undefined => /^([\w-]+)(?::| ?=)/.exec(key)?.[1]

const NO_SPACE = "is not an option; write key: value, with a space after the colon"

const SPLIT_BY_COMMA = "has a value that a comma cuts short; put quotes around it"

/**
 * The keys that are really the rest of a value that a comma split, as in `{ token: abc,def }`. Messages never name
 * them, because the value may be a password.
 */
const commaFragmentsOf = ({ entries }: Mapping): ReadonlySet<Entry> => {
  const fragments = new Set<Entry>()
  let end: Position | undefined
  const after = (at: Position, text: string): Position => ({ ...at, column: (at.column ?? NaN) + text.length + 1 })
  for (const entry of entries) {
    const { at, key, value } = entry
    if (isBlank(value) && end !== undefined && end.line === at.line && end.column === at.column) {
      fragments.add(entry)
      end = after(at, key)
    } else end = value.kind === "scalar" && value.plain && !isBlank(value) ? after(value.at, value.text) : undefined
  }
  return fragments
}

export const coerce = (schema: AST, root: Node, rootLocation: Location, expand: Expand): Coerced => {
  const coerceNode = (ast: AST, node: Node, location: Location): Coerced => {
    const variants = variantsOf(ast)
    return { children: none, diagnostics: [], ...location, node, variants, ...contentOf(ast, variants, node, location) }
  }

  const contentOf = (ast: AST, all: ReadonlyArray<AST>, node: Node, location: Location): Content => {
    const variants = all.filter(isWritable)
    if (variants.length === 0) return reject(location, "can only be set in code; remove it here")
    if (node.kind === "list") return bestOf(variants, "Arrays", (variant) => coerceList(variant, node, location))
    if (node.kind === "mapping") return bestOf(variants, "Objects", (variant) => coerceMapping(variant, node, location))
    if (isBlank(node) || isNull(node)) return coerceEmpty(ast, variants, isNull(node), location)
    const text = expand(node.text)
    if (Result.isFailure(text)) return reject(location, ...text.failure)
    if (text.success === "" && node.text !== "" && isOptional(ast)) return { value: undefined }
    return { value: coerceScalar(variants, text.success, node.plain && text.success === node.text) }
  }

  const coerceEmpty = (ast: AST, variants: ReadonlyArray<AST>, explicit: boolean, location: Location): Content => {
    if (variants.some((variant) => SchemaAST.isNull(variant) || acceptsAnything(variant))) return { value: null }
    // `retry:` turns retries on, but `retry: null` is as often meant to turn them off.
    if (explicit && variants.some(isOptions)) {
      return reject(location, "is null, which could mean on or off; write {} for the defaults, or remove the key")
    }
    if (explicit && isOptional(ast)) return { value: undefined }
    if (variants.every(SchemaAST.isObjects)) return { value: {} }
    if (variants.every(SchemaAST.isArrays)) return { value: [] }
    return { value: INVALID }
  }

  /** Tries each variant that can hold a list or a map, as `tag` says, and returns the result with the fewest errors. */
  const bestOf = (all: ReadonlyArray<AST>, tag: "Arrays" | "Objects", coerceAs: (variant: AST) => Content): Content => {
    const variants = all.filter((variant) => variant._tag === tag || acceptsAnything(variant))
    let best: Content = { value: INVALID }
    let fewest = Infinity
    for (const variant of variants) {
      const content = coerceAs(variant)
      if (variants.length === 1) return content
      const inner = Array.from(content.children?.values() ?? []).flatMap(diagnosticsIn)
      const errorCount = (content.diagnostics?.length ?? 0) + inner.length + issuesWith(variant, content.value).length
      if (errorCount < fewest) [best, fewest] = [content, errorCount]
    }
    return best
  }

  const coerceList = (variant: AST, list: List, location: Location): Content => {
    const items = list.items.map((item, index) => {
      const ast = SchemaAST.isArrays(variant)
        ? (variant.elements[index] ?? variant.rest[0] ?? SchemaAST.unknown)
        : variant
      return coerceNode(ast, item, { path: [...location.path, index], at: item.at })
    })
    return { value: items.map((item) => item.value), children: new Map(items.entries()) }
  }

  const coerceMapping = (variant: AST, mapping: Mapping, location: Location): Content => {
    const fields = SchemaAST.isObjects(variant) ? variant.propertySignatures : []
    const others = SchemaAST.isObjects(variant) ? variant.indexSignatures[0]?.type : variant
    const byName = new Map(fields.map(({ name, type }) => [String(name), type]))
    const byNormalizedName = new Map(fields.map(({ name }) => [normalizeName(String(name)), String(name)]))
    const children = new Map<PropertyKey, Coerced>()
    const diagnostics: Array<Diagnostic> = []
    const locationOf = (entry: Entry): Location => ({ path: [...location.path, entry.key], at: entry.at })

    const entries = entriesOf(
      mapping,
      (key) => (byName.has(key) ? key : (byNormalizedName.get(normalizeName(key)) ?? key)),
      (entry, first) => diagnostics.push({ ...locationOf(entry), message: repeatedKey(entry, first) })
    )
    let known: ReadonlyArray<string> | undefined
    const fragments = commaFragmentsOf(mapping)
    for (const [name, entry] of entries) {
      const ast = byName.get(name) ?? others
      if (fragments.has(entry) && !byName.has(name)) {
        diagnostics.push({ ...location, message: SPLIT_BY_COMMA })
      } else if (ast !== undefined) {
        children.set(name, coerceNode(ast, entry.value, locationOf(entry)))
      } else if (mapping !== root || !isExtensionKey(name)) {
        known ??= fields.filter(({ type }) => !isCodeOnly(type)).map((field) => String(field.name))
        const restyle = (option: string) => matchStyle(option, name)
        const parent = location.path.at(-1)
        const joined = keyJoinedIn(name)
        const unknown = { key: joined ?? name, parent, options: variant, known, root: schema, restyle }
        const { message, meant } = explainUnknownKey(unknown)
        diagnostics.push({ ...locationOf(entry), message: joined === undefined ? message : NO_SPACE })
        // Continue with the intended key, to find the errors under it and to avoid reporting it as missing.
        if (meant === undefined || entries.has(meant) || children.has(meant)) continue
        const guess = coerceNode(byName.get(meant) ?? SchemaAST.unknown, entry.value, locationOf(entry))
        children.set(meant, { ...guess, reported: true })
      }
    }
    // `fromEntries` defines properties, so a name such as `__proto__` is a name like any other.
    const given = Array.from(children, ([name, { value }]) => [name, value]).filter(([, value]) => value !== undefined)
    return { value: Object.fromEntries(given), children, diagnostics }
  }

  return coerceNode(schema, root, rootLocation)
}
