/** Settings as they were written. Every scalar is still text, because only the schema knows what it is meant to be. */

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
  /** Where it is blank because YAML took what follows the key for a comment or an anchor, the sign that starts that. */
  readonly lostAfter?: "#" | "&" | undefined
}

export interface List {
  readonly kind: "list"
  readonly at: Position
  readonly items: ReadonlyArray<Node>
  /** How it was written, which may have been meant as text. */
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
  /** What its `<<` key brings in. Its own entries win, and then the earlier of these. */
  readonly merged: ReadonlyArray<Mapping>
  /** How it was written, which may have been meant as text. */
  readonly written?: string
}

export type Node = Scalar | List | Mapping

/** Whether nothing at all was written. */
export const isBlank = (node: Node): boolean => node.kind === "scalar" && node.plain && node.text === ""

export const isNull = (node: Node): boolean =>
  node.kind === "scalar" && node.plain && /^(?:~|null|Null|NULL)$/.test(node.text)

/** The entries in force, by the name that `nameOf` gives their keys. Two with one name in one map are `repeated`. */
export const entriesOf = (
  mapping: Mapping,
  nameOf: (key: string) => string,
  repeated: (entry: Entry, first: Entry) => void
): ReadonlyMap<string, Entry> => {
  const entries = new Map<string, Entry>()
  for (const entry of mapping.entries) {
    const name = nameOf(entry.key)
    const first = entries.get(name)
    if (first === undefined) entries.set(name, entry)
    else repeated(entry, first)
  }
  for (const base of mapping.merged) {
    for (const [name, entry] of entriesOf(base, nameOf, repeated)) if (!entries.has(name)) entries.set(name, entry)
  }
  return entries
}
