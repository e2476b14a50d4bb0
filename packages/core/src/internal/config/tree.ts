/** Settings as they were written. Every scalar is still text, because only the schema knows its type. */

export interface Position {
  readonly source: string
  readonly line?: number
  readonly column?: number
}

export interface Scalar {
  readonly kind: "scalar"
  readonly at: Position
  readonly text: string
  /** Whether it was written without quotes. */
  readonly plain: boolean
  /** If the scalar is blank because YAML read the text after the key as a comment or an anchor: the first character. */
  readonly lostAfter?: "#" | "&" | undefined
}

export interface List {
  readonly kind: "list"
  readonly at: Position
  readonly items: ReadonlyArray<Node>
  /** The source text, in case it was meant as a string. */
  readonly written?: string
}

export interface Entry {
  readonly key: string
  readonly at: Position
  readonly value: Node
}

export interface Mapping {
  readonly kind: "mapping"
  readonly at: Position
  readonly entries: ReadonlyArray<Entry>
  /** The maps that its `<<` key merges in. The map's own entries take precedence, and then the earlier maps. */
  readonly merged: ReadonlyArray<Mapping>
  /** The source text, in case it was meant as a string. */
  readonly written?: string
}

export type Node = Scalar | List | Mapping

/** Whether nothing at all was written. */
export const isBlank = (node: Node): boolean => node.kind === "scalar" && node.plain && node.text === ""

export const isNull = (node: Node): boolean =>
  node.kind === "scalar" && node.plain && /^(?:~|null|Null|NULL)$/.test(node.text)

/** A map's entries after merges, by `nameOf` their keys. `onRepeat` is called for a name that one map has twice. */
export const entriesOf = (
  mapping: Mapping,
  nameOf: (key: string) => string,
  onRepeat: (entry: Entry, first: Entry) => void
): ReadonlyMap<string, Entry> => {
  const entries = new Map<string, Entry>()
  for (const entry of mapping.entries) {
    const name = nameOf(entry.key)
    const first = entries.get(name)
    if (first === undefined) entries.set(name, entry)
    else onRepeat(entry, first)
  }
  for (const base of mapping.merged) {
    for (const [name, entry] of entriesOf(base, nameOf, onRepeat)) if (!entries.has(name)) entries.set(name, entry)
  }
  return entries
}
