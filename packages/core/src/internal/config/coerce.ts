/** Turns what was written into the input of a schema, and remembers where each value came from. */
import * as Result from "effect/Result"
import * as SchemaAST from "effect/SchemaAST"
import { fold, spellLike } from "../options/spelling.ts"
import { diagnose } from "../options/unknownKey.ts"
import { readScalar, unreadable } from "./scalars.ts"
import { formsOf, isAnything, isCodeOnly, isOptional, isOptions, isWritable, problemsWith } from "./schemaAst.ts"
import { entriesOf, type Entry, isBlank, isNull, type List, type Mapping, type Node, type Place } from "./tree.ts"

type AST = SchemaAST.AST

/** Where a value is: the keys that lead to it, as they were written, and the place of the last. */
export interface Location {
  readonly path: ReadonlyArray<string | number>
  readonly at: Place
}

export interface Diagnostic extends Location {
  readonly message: string
}

export interface Coerced extends Location {
  readonly node: Node
  readonly forms: ReadonlyArray<AST>
  readonly value: unknown
  /** By the schema's names for them. */
  readonly children: ReadonlyMap<PropertyKey, Coerced>
  /** Mistakes in how this value or its keys are written, which the schema cannot see. */
  readonly mistakes: ReadonlyArray<Diagnostic>
  /** Whether a mistake has been noted already, so that the schema's opinion of the value would only be noise. */
  readonly faulted?: boolean
}

/** Fills in the variables in a scalar, or says what is wrong with them. */
export type Expand = (text: string) => Result.Result<string, ReadonlyArray<string>>

type Content = Pick<Coerced, "value"> & Partial<Pick<Coerced, "children" | "mistakes" | "faulted">>

const none: ReadonlyMap<PropertyKey, Coerced> = new Map()

export const mistakesIn = (reading: Coerced): ReadonlyArray<Diagnostic> => [
  ...reading.mistakes,
  ...Array.from(reading.children.values()).flatMap(mistakesIn)
]

const refuse = (spot: Location, ...messages: ReadonlyArray<string>): Content => ({
  value: unreadable,
  faulted: true,
  mistakes: messages.map((message) => ({ ...spot, message }))
})

/** Top-level keys that are there for anchors and for editors. */
const isParked = (key: string): boolean => /^x[-_]/i.test(key) || key === "$schema"

const repeatedKey = (entry: Entry, first: Entry): string =>
  `is given twice, first ${first.key === entry.key ? "" : `as ${first.key} `}on line ${first.at.line}; remove one`

/** The key that was meant, where `a:1` or `a = 1` has been read as one key. */
const keyJoinedIn = (key: string): string | undefined => /^([\w-]+)(?::| ?=)/.exec(key)?.[1]

const NO_SPACE = "is not an option; write key: value, with a space after the colon"

const CUT = "has a value that a comma cuts short; put quotes around it"

/**
 * The keys that are really the rest of a value, as in `{ token: abc,def }`. They are never named, since that value may
 * be a password.
 */
const offcutsOf = ({ entries }: Mapping): ReadonlySet<Entry> => {
  const offcuts = new Set<Entry>()
  let end: Place | undefined
  const after = (at: Place, text: string): Place => ({ ...at, column: (at.column ?? NaN) + text.length + 1 })
  for (const entry of entries) {
    const { at, key, value } = entry
    if (isBlank(value) && end !== undefined && end.line === at.line && end.column === at.column) {
      offcuts.add(entry)
      end = after(at, key)
    } else end = value.kind === "scalar" && value.plain && !isBlank(value) ? after(value.at, value.text) : undefined
  }
  return offcuts
}

export const read = (schema: AST, root: Node, rootSpot: Location, expand: Expand): Coerced => {
  const readNode = (ast: AST, node: Node, spot: Location): Coerced => {
    const forms = formsOf(ast)
    return { children: none, mistakes: [], ...spot, node, forms, ...contentOf(ast, forms, node, spot) }
  }

  const contentOf = (ast: AST, all: ReadonlyArray<AST>, node: Node, spot: Location): Content => {
    const forms = all.filter(isWritable)
    if (forms.length === 0) return refuse(spot, "can only be set in code; remove it here")
    if (node.kind === "list") {
      return bestOf(
        forms.filter((form) => SchemaAST.isArrays(form) || isAnything(form)),
        (form) => readList(form, node, spot)
      )
    }
    if (node.kind === "mapping") {
      return bestOf(
        forms.filter((form) => SchemaAST.isObjects(form) || isAnything(form)),
        (form) => readMapping(form, node, spot)
      )
    }
    if (isBlank(node) || isNull(node)) return readNothing(ast, forms, isNull(node), spot)
    const text = expand(node.text)
    if (Result.isFailure(text)) return refuse(spot, ...text.failure)
    if (text.success === "" && node.text !== "" && isOptional(ast)) return { value: undefined }
    return { value: readScalar(forms, text.success, node.plain && text.success === node.text) }
  }

  const readNothing = (ast: AST, forms: ReadonlyArray<AST>, explicit: boolean, spot: Location): Content => {
    if (forms.some((form) => SchemaAST.isNull(form) || isAnything(form))) return { value: null }
    // `retry:` turns retries on, but `retry: null` is as often meant to turn them off.
    if (explicit && forms.some(isOptions)) {
      return refuse(spot, "is null, which could mean on or off; write {} for the defaults, or remove the key")
    }
    if (explicit && isOptional(ast)) return { value: undefined }
    if (forms.every(SchemaAST.isObjects)) return { value: {} }
    if (forms.every(SchemaAST.isArrays)) return { value: [] }
    return { value: unreadable }
  }

  /** The reading, among those of a union's members, that has the least wrong with it. */
  const bestOf = (forms: ReadonlyArray<AST>, readAs: (form: AST) => Content): Content => {
    let best: Content = { value: unreadable }
    let fewest = Infinity
    for (const form of forms) {
      const content = readAs(form)
      if (forms.length === 1) return content
      const inner = Array.from(content.children?.values() ?? []).flatMap(mistakesIn)
      const faults = (content.mistakes?.length ?? 0) + inner.length + problemsWith(form, content.value).length
      if (faults < fewest) [best, fewest] = [content, faults]
    }
    return best
  }

  const readList = (form: AST, list: List, spot: Location): Content => {
    const items = list.items.map((item, index) => {
      const ast = SchemaAST.isArrays(form) ? (form.elements[index] ?? form.rest[0] ?? SchemaAST.unknown) : form
      return readNode(ast, item, { path: [...spot.path, index], at: item.at })
    })
    return { value: items.map((item) => item.value), children: new Map(items.entries()) }
  }

  const readMapping = (form: AST, mapping: Mapping, spot: Location): Content => {
    const fields = SchemaAST.isObjects(form) ? form.propertySignatures : []
    const others = SchemaAST.isObjects(form) ? form.indexSignatures[0]?.type : form
    const byName = new Map(fields.map(({ name, type }) => [String(name), type]))
    const byFold = new Map(fields.map(({ name }) => [fold(String(name)), String(name)]))
    const children = new Map<PropertyKey, Coerced>()
    const mistakes: Array<Diagnostic> = []
    const spotOf = (entry: Entry): Location => ({ path: [...spot.path, entry.key], at: entry.at })

    const entries = entriesOf(
      mapping,
      (key) => (byName.has(key) ? key : (byFold.get(fold(key)) ?? key)),
      (entry, first) => mistakes.push({ ...spotOf(entry), message: repeatedKey(entry, first) })
    )
    let known: ReadonlyArray<string> | undefined
    const offcuts = offcutsOf(mapping)
    for (const [name, entry] of entries) {
      const ast = byName.get(name) ?? others
      if (offcuts.has(entry) && !byName.has(name)) {
        mistakes.push({ ...spot, message: CUT })
      } else if (ast !== undefined) {
        children.set(name, readNode(ast, entry.value, spotOf(entry)))
      } else if (mapping !== root || !isParked(name)) {
        known ??= fields.filter(({ type }) => !isCodeOnly(type)).map((field) => String(field.name))
        const spell = (option: string) => spellLike(option, name)
        const parent = spot.path.at(-1)
        const joined = keyJoinedIn(name)
        const { message, meant } = diagnose({ key: joined ?? name, parent, options: form, known, root: schema, spell })
        mistakes.push({ ...spotOf(entry), message: joined === undefined ? message : NO_SPACE })
        // Reading on as if the key were right finds the mistakes under it, and keeps it from being called missing.
        if (meant === undefined || entries.has(meant) || children.has(meant)) continue
        const guess = readNode(byName.get(meant) ?? SchemaAST.unknown, entry.value, spotOf(entry))
        children.set(meant, { ...guess, faulted: true })
      }
    }
    // `fromEntries` defines properties, so a name such as `__proto__` is a name like any other.
    const given = Array.from(children, ([name, { value }]) => [name, value]).filter(([, value]) => value !== undefined)
    return { value: Object.fromEntries(given), children, mistakes }
  }

  return readNode(schema, root, rootSpot)
}
