/** An actor's checkpoints in the order written, worked out afresh from storage each time. */
import * as Effect from "effect/Effect"
import * as Order from "effect/Order"
import type { CheckpointStoreError } from "../../../CheckpointErrors.ts"
import type { Store } from "../store.ts"
import { type RingkernelFile, isSeawallFile, type SeawallFile, parseName, type StoredFile } from "./fileNames.ts"

/** The creation time of ringkernel's newest file when ours was written. Only ringkernel's clock ever orders the two. */
export const FOLLOWS_KEY = "seawall.manager.follows"

export interface Catalog {
  /** Oldest first. */
  readonly entries: ReadonlyArray<StoredFile>
  readonly nextSequence: bigint
  /** The value of `FOLLOWS_KEY` for a checkpoint written now, if there are files of ringkernel's. */
  readonly follows: bigint | undefined
}

interface DatedFile {
  readonly entry: RingkernelFile
  readonly createdAt: bigint
  readonly unreadable: boolean
}

const seawallOrder = Order.combine<SeawallFile>(
  Order.mapInput(Order.BigInt, (own) => own.sequence),
  Order.mapInput(Order.String, (own) => own.stamp)
)

const ringkernelOrder = Order.combineAll<DatedFile>([
  Order.mapInput(Order.BigInt, (dated) => dated.createdAt),
  Order.mapInput(Order.Boolean, (dated) => dated.unreadable),
  Order.mapInput(Order.BigInt, (dated) => dated.entry.step)
])

/** What is wrong with a file is for loading to report. Here it only means that its place is not known. */
const peek = (store: Store, { name }: StoredFile) =>
  Effect.catch(store.peek(name), (error) =>
    error._tag === "InvalidCheckpoint" || error.reason === "notFound" ? Effect.undefined : Effect.fail(error)
  )

/** ringkernel writes in place, so a file with no readable start is most likely the last that it wrote. */
const sortByCreation = Effect.fnUntraced(function* (store: Store, entries: ReadonlyArray<RingkernelFile>) {
  const times = yield* Effect.forEach(entries, (entry) =>
    Effect.map(peek(store, entry), (preamble) => preamble?.header.createdAtMicros)
  )
  const newest = times.reduce<bigint>((most, time = 0n) => (time > most ? time : most), 0n)
  return entries
    .map((entry, index): DatedFile => ({
      entry,
      createdAt: times[index] ?? newest,
      unreadable: times[index] === undefined
    }))
    .toSorted(ringkernelOrder)
})

/** Each of ringkernel's files goes before the first of ours that was written knowing of it. */
const interleave = Effect.fnUntraced(function* (
  store: Store,
  own: ReadonlyArray<SeawallFile>,
  foreign: ReadonlyArray<DatedFile>
) {
  const entries: Array<StoredFile> = []
  let waiting = foreign
  let unplaced: Array<SeawallFile> = []
  for (const entry of own) {
    unplaced.push(entry)
    const preamble = waiting.length > 0 ? yield* peek(store, entry) : undefined
    if (preamble === undefined) continue
    const text = preamble.metadata.custom.get(FOLLOWS_KEY) ?? ""
    const follows = /^\d{1,20}$/.test(text) ? BigInt(text) : -1n
    for (const dated of waiting) if (dated.createdAt <= follows) entries.push(dated.entry)
    waiting = waiting.filter((dated) => dated.createdAt > follows)
    entries.push(...unplaced)
    unplaced = []
  }
  return [...entries, ...waiting.map((dated) => dated.entry), ...unplaced]
})

export const readCatalog: (store: Store, stem: string) => Effect.Effect<Catalog, CheckpointStoreError> =
  Effect.fnUntraced(function* (store, stem) {
    const stored = (yield* store.list(stem)).flatMap((name) => parseName(stem, name) ?? [])
    const own = stored.filter(isSeawallFile).toSorted(seawallOrder)
    const foreign = yield* sortByCreation(
      store,
      stored.filter((entry) => !isSeawallFile(entry))
    )
    return {
      entries: yield* interleave(store, own, foreign),
      nextSequence: (own.at(-1)?.sequence ?? 0n) + 1n,
      follows: foreign.at(-1)?.createdAt
    }
  })
