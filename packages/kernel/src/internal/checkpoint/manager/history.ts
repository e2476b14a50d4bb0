/** One actor's checkpoints in storage: writing the next, and reading the latest. */
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Semaphore from "effect/Semaphore"
import { NoUsableCheckpoint } from "../../../CheckpointErrors.ts"
import { requireWhole } from "../format/decode.ts"
import { makeDelta } from "../format/delta.ts"
import { type Fingerprint, fingerprint } from "../format/digest.ts"
import { metadataBytes, recordChecksum } from "../format/encode.ts"
import { catchInvalid, isDamage, quote } from "../format/errors.ts"
import { type Checkpoint, checkpointOf, payloadSize } from "../format/model.ts"
import type { Store } from "../store.ts"
import {
  type Catalog,
  entryOf,
  FOLLOWS_KEY,
  nextFile,
  readCatalog,
  type SeawallFile,
  type StoredFile
} from "./catalog.ts"
import { findLatest } from "./load.ts"
import type { ResolvedSettings } from "./settings.ts"
import type { Entry, Loaded, LoadError, SaveError } from "./types.ts"

/** A checkpoint at the moment that it was handed over. If its bytes change after that, it can no longer be written. */
export interface Capture {
  readonly checkpoint: Checkpoint
  /** Left out when there are to be no deltas. */
  readonly fingerprint: Fingerprint | undefined
}

/** The same checkpoint with these keys set, or removed where they are undefined. */
export const withKeys = (self: Checkpoint, keys: Readonly<Record<string, string | undefined>>): Checkpoint => {
  const custom = new Map(self.metadata.custom)
  for (const [key, value] of Object.entries(keys)) {
    if (value === undefined) custom.delete(key)
    else custom.set(key, value)
  }
  return checkpointOf({ ...self, metadata: { ...self.metadata, custom } })
}

/** One synchronous step, so that the seals and the digests are of the same bytes. */
export const capture = (self: Checkpoint, actor: string, requestId: number, deltas: boolean): Capture => {
  const { metadata, chunks } = withKeys(requireWhole(self), {
    actor_slot: actor,
    snapshot_request_id: String(requestId)
  })
  // The step goes into a name, so a wrong one is refused here, as what it is.
  metadataBytes(metadata)
  const checkpoint = checkpointOf({ metadata, chunks: chunks.map(recordChecksum), createdAtMicros: undefined })
  return { checkpoint, fingerprint: deltas ? fingerprint(checkpoint) : undefined }
}

export interface Retention {
  readonly keep: number
  /** The checkpoint that was just made durable. It stays, whatever else has appeared. */
  readonly written: string
  /** These do not count towards `keep`, so they never push out a sound one. */
  readonly damaged: ReadonlySet<string>
}

/** Deletes a checkpoint unless it is in a newer format, and gives whether it is gone. */
const discard = (store: Store, name: string): Effect.Effect<boolean> =>
  store.peek(name).pipe(
    Effect.as(true),
    Effect.catchTag("InvalidCheckpoint", (error) => Effect.succeed(isDamage(error))),
    Effect.tap((ours) => (ours ? store.delete(name) : Effect.void)),
    Effect.catch((error) =>
      error.reason === "notFound"
        ? Effect.succeed(true)
        : Effect.as(Effect.logWarning(`The old checkpoint ${quote(name)} was not deleted. ${error.message}`), false)
    )
  )

/** Works from the newest back, so a base goes only after every delta that needs it, wherever this is cut off. */
export const prune: (store: Store, entries: ReadonlyArray<StoredFile>, retention: Retention) => Effect.Effect<void> =
  Effect.fnUntraced(function* (store, entries, { keep, written, damaged }) {
    const needed = new Set<string>()
    let intact = 0
    for (const { name, stamp, base } of entries.toReversed()) {
      const stays = intact < keep || name === written || (stamp !== undefined && needed.has(stamp))
      if (!damaged.has(name)) intact++
      if (!stays && (yield* discard(store, name))) continue
      if (base !== undefined) needed.add(base)
    }
  })

export interface ActorHistory {
  /** `turn` goes up in the order that the captures were taken. */
  readonly write: (capture: Capture, order: number) => Effect.Effect<Entry, SaveError>
  readonly load: (before: string | undefined) => Effect.Effect<Option.Option<Loaded>, LoadError>
  /** Whether it knows of damage, which retention must not forget. */
  readonly hasDamage: () => boolean
}

export interface ActorHistoryOptions {
  readonly store: Store
  readonly actor: string
  readonly stem: string
  readonly settings: () => ResolvedSettings
  readonly onDamage: Effect.Effect<void>
}

/** The last full checkpoint that this ledger wrote. Every delta is made against it, so loading reads two files at most. */
interface DeltaBase {
  readonly entry: SeawallFile
  readonly fingerprint: Fingerprint
  deltas: number
}

export const makeActorHistory = ({ store, actor, stem, settings, onDamage }: ActorHistoryOptions): ActorHistory => {
  const lock = Semaphore.makeUnsafe(1)
  let damaged = new Set<string>()
  let base: DeltaBase | undefined
  let last: { readonly entry: SeawallFile; readonly order: number } | undefined

  /** Whether the base is there, and nobody else is writing, whose retention might take it away. */
  const canBuildOn = ({ entry }: DeltaBase, { entries }: Catalog): boolean => {
    const index = entries.findIndex(({ name }) => name === entry.name)
    return index >= 0 && entries.slice(index + 1).every((later) => later.base === entry.stamp)
  }

  /** Gives nothing where a full checkpoint is called for, or would cost less than twice as much. */
  const writeDelta = Effect.fnUntraced(function* ({ checkpoint, fingerprint }: Capture, catalog: Catalog) {
    const parent = base
    if (!parent || !fingerprint || parent.deltas + 1 >= settings().fullEvery || !canBuildOn(parent, catalog))
      return undefined
    const next = withKeys(checkpoint, { [FOLLOWS_KEY]: catalog.follows?.toString() })
    const delta = yield* catchInvalid(() => makeDelta(parent.fingerprint, next, fingerprint.chunkDigests))
    if (2 * payloadSize(delta.chunks) >= payloadSize(next.chunks)) return undefined
    const entry = nextFile(stem, catalog.nextSequence, next.metadata.currentStep, parent.entry.stamp)
    parent.deltas++
    yield* store.save(entry.name, delta)
    return { entry, parent }
  })

  const writeFull = Effect.fnUntraced(function* ({ checkpoint, fingerprint }: Capture, catalog: Catalog) {
    const entry = nextFile(stem, catalog.nextSequence, checkpoint.metadata.currentStep, undefined)
    yield* store.save(entry.name, withKeys(checkpoint, { [FOLLOWS_KEY]: catalog.follows?.toString() }))
    base = fingerprint && { entry, fingerprint, deltas: 0 }
    return entry
  })

  const writeNext = Effect.fnUntraced(function* (capture: Capture) {
    const before = yield* readCatalog(store, stem)
    const delta = yield* writeDelta(capture, before)
    if (delta === undefined) return yield* writeFull(capture, before)
    // Another process that wrote meanwhile may not have seen this delta, and may be about to delete its base.
    const after = yield* readCatalog(store, stem)
    return canBuildOn(delta.parent, after) ? delta.entry : yield* writeFull(capture, after)
  })

  /** The new checkpoint is durable by now, so trouble here is no failure of the save. */
  const applyRetention = (written: string): Effect.Effect<void> =>
    readCatalog(store, stem).pipe(
      Effect.flatMap(({ entries }) => {
        damaged = new Set(entries.map(({ name }) => name).filter((name) => damaged.has(name)))
        return prune(store, entries, { keep: settings().keep, written, damaged })
      }),
      Effect.catch((error) =>
        Effect.logWarning(`Old checkpoints of ${quote(actor)} were not deleted. ${error.message}`)
      )
    )

  const write = Effect.fnUntraced(function* (capture: Capture, order: number) {
    // The lock is not strictly fair, and older state must not end up as the latest.
    if (last !== undefined && last.order > order) return entryOf(last.entry)
    const entry = yield* writeNext(capture)
    last = { entry, order }
    yield* applyRetention(entry.name)
    return entryOf(entry)
  })

  const load = Effect.fnUntraced(function* (before: string | undefined) {
    const { found, problems } = yield* findLatest(store, stem, before)
    if (problems.length > 0) base = undefined
    for (const { checkpoint } of problems) {
      if (!damaged.has(checkpoint)) yield* onDamage
      damaged.add(checkpoint)
    }
    const reasons = Array.from(new Set(problems.map(({ message }) => message))).join(" ")
    if (found === undefined) {
      if (problems.length === 0) return Option.none<Loaded>()
      const which = before === undefined ? "" : ` before ${quote(before)}`
      const message =
        `Every checkpoint of ${quote(actor)}${which} is damaged. ` +
        `Put back a sound copy, or move them away to start afresh. ${reasons}`
      return yield* new NoUsableCheckpoint({ actor, problems, message })
    }
    damaged.delete(found.name)
    if (problems.length > 0) {
      const fallback = `falls back to ${quote(found.name)} at step ${found.step}`
      yield* Effect.logWarning(`The latest checkpoint of ${quote(actor)} is damaged, so it ${fallback}. ${reasons}`)
    }
    return Option.some(found)
  })

  return {
    write: (capture, order) => lock.withPermit(write(capture, order)),
    load: (before) => lock.withPermit(load(before)),
    hasDamage: () => damaged.size > 0
  }
}
