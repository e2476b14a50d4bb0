/**
 * Lists an actor's checkpoints in the order written, from storage. Their names hold what ordering and retention need:
 *
 *     <prefix>_<actor>_full_<stamp>_step_<step>
 *     <prefix>_<actor>_delta_<stamp>_step_<step>_base_<stamp>
 *     <prefix>_<actor>_step_<step>                               ringkernel's
 *
 * ringkernel loads the last name in string order, so among our files it finds the newest full one, never a delta.
 */
import { createHash, randomBytes } from "node:crypto"
import * as Effect from "effect/Effect"
import * as Order from "effect/Order"
import type { CheckpointStoreError } from "../../../CheckpointErrors.ts"
import type { Entry } from "../../../CheckpointManager.ts"
import type { Service as Store } from "../../../CheckpointStore.ts"

/** A stored checkpoint, as its name describes it. */
export interface StoredFile extends Entry {
  /** A sequence number and a random part, so that no two processes write one name. ringkernel's files have none. */
  readonly stamp?: string
  /** The stamp of the full checkpoint that a delta was made against. */
  readonly base?: string | undefined
}

/** A checkpoint that Seawall wrote. */
interface SeawallFile extends StoredFile {
  readonly stamp: string
  readonly sequence: bigint
}

const MAX_ACTOR_LENGTH = 96

const escape = (unit: string): string => {
  const code = unit.charCodeAt(0).toString(16)
  return code.length <= 2 ? `%${code.padStart(2, "0")}` : `%u${code.padStart(4, "0")}`
}

/** The start of all of an actor's names. Underscores in the id are escaped, so no stem is a prefix of another. */
export const stemOf = (prefix: string, actor: string): string => {
  const escaped = actor.replace(/[^A-Za-z0-9-]/g, escape)
  if (escaped.length <= MAX_ACTOR_LENGTH) return `${prefix}_${escaped}_`
  return `${prefix}_${escaped.slice(0, 48)}~${createHash("sha256").update(escaped).digest("hex").slice(0, 32)}_`
}

/** The random part is not Effect's `Random`, since two processes with one seed must still differ. */
export const nextFile = (stem: string, sequence: bigint, step: bigint, base: string | undefined): SeawallFile => {
  const stamp = `${String(sequence).padStart(12, "0")}-${randomBytes(4).toString("hex")}`
  const kind = base === undefined ? "full" : "delta"
  const name = `${stem}${kind}_${stamp}_step_${step}${base === undefined ? "" : `_base_${base}`}`
  return { name, step, kind, stamp, sequence, base }
}

const SEAWALL_NAME = /^(full|delta)_((\d{12,})-[\da-f]{8})_step_(\d+)(?:_base_(\d{12,}-[\da-f]{8}))?$/

/** Returns `undefined` for a name that no manager would give to this actor's checkpoints. Such a file is left alone. */
const parseName = (stem: string, name: string): StoredFile | SeawallFile | undefined => {
  const rest = name.slice(stem.length)
  if (/^step_\d+$/.test(rest)) return { name, step: BigInt(rest.slice("step_".length)), kind: "full" }
  const [, label, stamp, sequence = "", step = "", base] = SEAWALL_NAME.exec(rest) ?? []
  const kind = base === undefined ? "full" : "delta"
  if (stamp === undefined || label !== kind) return undefined
  return { name, step: BigInt(step), kind, stamp, sequence: BigInt(sequence), base }
}

const isSeawallFile = (stored: StoredFile): stored is SeawallFile => stored.stamp !== undefined

export const entryOf = ({ name, step, kind }: Entry): Entry => ({ name, step, kind })

/** The key that records the creation time of ringkernel's newest file, so that ordering never compares two clocks. */
export const FOLLOWS_KEY = "seawall.manager.follows"

export interface Catalog {
  /** Oldest first. */
  readonly entries: ReadonlyArray<StoredFile>
  readonly nextSequence: bigint
  /** The value of `FOLLOWS_KEY` for a checkpoint written now, if there are files of ringkernel's. */
  readonly follows: bigint | undefined
}

interface DatedFile {
  readonly entry: StoredFile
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

/** Loading reports a damaged file. Here, damage only means that the file's position in the order is unknown. */
const peek = (store: Store, { name }: StoredFile) =>
  Effect.catch(store.peek(name), (error) =>
    error._tag === "InvalidCheckpoint" || error.reason === "notFound" ? Effect.undefined : Effect.fail(error)
  )

/** ringkernel writes in place, so a file with no readable start is most likely the last that it wrote. */
const sortByCreation = Effect.fnUntraced(function* (store: Store, entries: ReadonlyArray<StoredFile>) {
  const preambles = yield* Effect.forEach(entries, (entry) => peek(store, entry))
  const times = preambles.map((preamble) => preamble?.header.createdAtMicros)
  const newest = times.reduce<bigint>((most, time = 0n) => (time > most ? time : most), 0n)
  return entries
    .map((entry, index): DatedFile => ({
      entry,
      createdAt: times[index] ?? newest,
      unreadable: times[index] === undefined
    }))
    .toSorted(ringkernelOrder)
})

/** Puts each of ringkernel's files before the first of ours that was written after it, according to `FOLLOWS_KEY`. */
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
    const others = stored.filter((entry) => !isSeawallFile(entry))
    const foreign = yield* sortByCreation(store, others)
    return {
      entries: yield* interleave(store, own, foreign),
      nextSequence: (own.at(-1)?.sequence ?? 0n) + 1n,
      follows: foreign.at(-1)?.createdAt
    }
  })
