/** `checkpoint diff`. The time of creation and the compression are not compared. */
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Checkpoint from "../../../Checkpoint.ts"
import { report } from "../output.ts"
import { metadataJson } from "./inspect.ts"
import { type Flags, printBadFile, readCheckpoint, typeName } from "./readFile.ts"

type Contents = Checkpoint.Checkpoint | Checkpoint.Delta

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

const compareChunks = (from: Checkpoint.Chunk | undefined, to: Checkpoint.Chunk | undefined) => {
  const either = from ?? to
  if (!either || (from && to && from.flags === to.flags && Buffer.compare(from.data, to.data) === 0)) return []
  const change = from === undefined ? "added" : to === undefined ? "removed" : "changed"
  const sizes = { fromSize: from?.data.length ?? null, toSize: to?.data.length ?? null }
  return [{ change, type: either.type, id: String(either.id), ...sizes }]
}

/** In a change, `null` stands for a key or a chunk that one file lacks. */
const compare = (from: Contents, to: Contents) => {
  const metadata = joinByKey(fieldsByName(from), fieldsByName(to))
    .filter(([, a, b]) => JSON.stringify(a) !== JSON.stringify(b))
    .map(([field, a, b]) => ({ field, from: a ?? null, to: b ?? null }))
  const [before, after] = [chunksByKey(from), chunksByKey(to)]
  const chunks = joinByKey(before, after).flatMap(([, a, b]) => compareChunks(a, b))
  const inBoth = (keys: Iterable<string>) => Array.from(keys).filter((key) => before.has(key) && after.has(key))
  const reordered = inBoth(before.keys()).join() !== inBoth(after.keys()).join()
  return { identical: metadata.length === 0 && chunks.length === 0 && !reordered, metadata, chunks, reordered }
}

const differenceText = ({
  identical,
  metadata,
  chunks,
  reordered
}: ReturnType<typeof compare>): ReadonlyArray<string> => {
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

type DiffInput = Flags & Record<"from" | "to", string>

export const diffFiles: (input: DiffInput) => Effect.Effect<void> = Effect.fnUntraced(function* (input) {
  const { from, to, format, maxBytes } = input
  const a = (yield* readCheckpoint(from, maxBytes)).contents
  const b = (yield* readCheckpoint(to, maxBytes)).contents
  const applied =
    a._tag === "Checkpoint" && b._tag === "Delta" ? yield* Effect.option(Checkpoint.applyDelta(a, b)) : Option.none()
  const second = Option.getOrElse(applied, () => b)
  const deltaApplied = Option.isSome(applied)
  const comparedAsStored = [...(a._tag === "Delta" ? [from] : []), ...(second._tag === "Delta" ? [to] : [])]
  const difference = compare(a, second)
  yield* report(format, { from, to, deltaApplied, comparedAsStored, ...difference }, () => [
    ...(deltaApplied ? [`${to} is a delta, and was applied to ${from} first.`] : []),
    ...comparedAsStored.map((file) => `${file} is a delta, and only what it holds is compared.`),
    ...differenceText(difference)
  ])
}, Effect.catch(printBadFile))
