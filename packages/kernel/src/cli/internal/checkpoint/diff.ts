/** The report of `checkpoint diff`. */
import type * as Checkpoint from "../../../Checkpoint.ts"
import { typeName } from "./readFile.ts"
import { metadataJson } from "./inspect.ts"

type Contents = Checkpoint.Checkpoint | Checkpoint.Delta

/** In a change, `null` stands for a key or a chunk that one file lacks. */
interface FieldChange {
  readonly field: string
  readonly from: unknown
  readonly to: unknown
}

interface ChunkChange {
  readonly change: "added" | "removed" | "changed"
  readonly type: number
  readonly id: string
  readonly fromSize: number | null
  readonly toSize: number | null
}

/** The time of creation and the compression are not compared. */
interface Difference {
  readonly identical: boolean
  readonly metadata: ReadonlyArray<FieldChange>
  readonly chunks: ReadonlyArray<ChunkChange>
  /** Whether the chunks that are in both files are in a different order. */
  readonly reordered: boolean
}

const fieldsByName = ({ metadata }: Contents): ReadonlyMap<string, unknown> =>
  new Map([
    ...Object.entries(metadataJson(metadata)),
    ...Array.from(metadata.custom, ([key, value]) => [`custom.${key}`, value] as const)
  ])

/** Chunks by type and id. Where a file repeats a pair, the first is matched with the first, and so on. */
const chunksByKey = ({ chunks }: Contents): ReadonlyMap<string, Checkpoint.Chunk> => {
  const seen = new Map<string, number>()
  return new Map(
    chunks.map((chunk) => {
      const pair = `${chunk.type}:${chunk.id}`
      const count = (seen.get(pair) ?? 0) + 1
      seen.set(pair, count)
      return [`${pair}:${count}`, chunk]
    })
  )
}

const joinByKey = <A>(from: ReadonlyMap<string, A>, to: ReadonlyMap<string, A>) =>
  Array.from(new Set([...from.keys(), ...to.keys()]), (key) => [key, from.get(key), to.get(key)] as const)

const compareChunks = (from: Checkpoint.Chunk | undefined, to: Checkpoint.Chunk | undefined): Array<ChunkChange> => {
  const either = from ?? to
  if (!either || (from && to && from.flags === to.flags && Buffer.compare(from.data, to.data) === 0)) return []
  const change = from === undefined ? "added" : to === undefined ? "removed" : "changed"
  const sizes = { fromSize: from?.data.length ?? null, toSize: to?.data.length ?? null }
  return [{ change, type: either.type, id: String(either.id), ...sizes }]
}

export const compare = (from: Contents, to: Contents): Difference => {
  const metadata = joinByKey(fieldsByName(from), fieldsByName(to))
    .filter(([, a, b]) => JSON.stringify(a) !== JSON.stringify(b))
    .map(([field, a, b]) => ({ field, from: a ?? null, to: b ?? null }))
  const [before, after] = [chunksByKey(from), chunksByKey(to)]
  const chunks = joinByKey(before, after).flatMap(([, a, b]) => compareChunks(a, b))
  const shared = (keys: Iterable<string>) => Array.from(keys).filter((key) => before.has(key) && after.has(key))
  const reordered = shared(before.keys()).join() !== shared(after.keys()).join()
  return { identical: metadata.length === 0 && chunks.length === 0 && !reordered, metadata, chunks, reordered }
}

export const differenceText = ({ identical, metadata, chunks, reordered }: Difference): ReadonlyArray<string> => {
  if (identical) return ["The metadata and the chunks are the same."]
  const show = (value: unknown) => (value === null ? "(none)" : JSON.stringify(value))
  return [
    ...metadata.map(({ field, from, to }) => `${field}: ${show(from)} -> ${show(to)}`),
    ...chunks.map(({ change, type, id, fromSize, toSize }) => {
      const sizes = [fromSize, toSize].filter((size) => size !== null).join(" -> ")
      return `${change} ${typeName(type)} id ${id}: ${sizes} bytes`
    }),
    ...(reordered ? ["The chunks are in another order."] : [])
  ]
}
