/** One actor's checkpoints in storage: writes the next, deletes old ones, and loads the latest. */
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Result from "effect/Result"
import * as Semaphore from "effect/Semaphore"
import type { Checkpoint } from "../../../Checkpoint.ts"
import { InvalidCheckpoint, NoUsableCheckpoint } from "../../../CheckpointErrors.ts"
import type { Entry, Loaded, LoadError, SaveError } from "../../../CheckpointManager.ts"
import type { Service as Store } from "../../../CheckpointStore.ts"
import { applyDelta, makeDelta, requireWhole } from "../format/delta.ts"
import { type Digests, digestsOf } from "../format/digest.ts"
import { metadataBytes, recordChecksum } from "../format/encode.ts"
import { catchInvalid, isDamage, quote } from "../format/errors.ts"
import { checkpointOf, payloadSize } from "../format/model.ts"
import { notFound, prefixErrors } from "../store.ts"
import { type Catalog, entryOf, FOLLOWS_KEY, nextFile, readCatalog, type StoredFile } from "./catalog.ts"
import type { ManagerContext } from "./make.ts"

interface SearchResult {
  readonly found: Loaded | undefined
  /** The damaged checkpoints that were skipped, newest first. */
  readonly problems: ReadonlyArray<{ readonly checkpoint: string; readonly message: string }>
}

const MAX_SEARCHES = 5

const loadFull = (store: Store, name: string) =>
  Effect.flatMap(store.load(name), (contents) => prefixErrors(name)(catchInvalid(() => requireWhole(contents))))

const loadWhole = Effect.fnUntraced(function* (
  store: Store,
  entries: ReadonlyArray<StoredFile>,
  { name, base }: StoredFile
) {
  if (base === undefined) return yield* loadFull(store, name)
  const delta = yield* store.load(name)
  if (delta._tag === "Checkpoint") return delta
  const parent = entries.find(({ stamp }) => stamp === base)
  if (parent === undefined) {
    return yield* new InvalidCheckpoint({ reason: "wrongBase", message: `${name}: The delta's base is missing.` })
  }
  const whole = yield* loadFull(store, parent.name)
  return yield* prefixErrors(name)(catchInvalid(() => applyDelta(whole, delta)))
})

/** Skips only damaged files. One that cannot be read just now, or by this release, may hold the latest state. */
const searchOnce = Effect.fnUntraced(function* (
  store: Store,
  entries: ReadonlyArray<StoredFile>,
  before: string | undefined
): Effect.fn.Return<SearchResult, SaveError> {
  const end = before === undefined ? entries.length : entries.findIndex(({ name }) => name === before)
  if (before !== undefined && end < 0) return yield* notFound(before)
  const problems: Array<SearchResult["problems"][number]> = []
  for (const entry of entries.slice(0, end).toReversed()) {
    const result = yield* Effect.result(loadWhole(store, entries, entry))
    if (Result.isSuccess(result)) return { found: { ...entryOf(entry), checkpoint: result.success }, problems }
    if (result.failure._tag !== "InvalidCheckpoint" || !isDamage(result.failure)) return yield* result.failure
    problems.push({ checkpoint: entry.name, message: result.failure.message })
  }
  return { found: undefined, problems }
})

const namesOf = (entries: ReadonlyArray<StoredFile>): string => entries.map(({ name }) => name).join()

/** Another process's retention can delete a listed file, so damage or an error counts only if the list is unchanged. */
const findLatest: (store: Store, stem: string, before: string | undefined) => Effect.Effect<SearchResult, SaveError> =
  Effect.fnUntraced(function* (store, stem, before) {
    let { entries } = yield* readCatalog(store, stem)
    for (let searches = 1; ; searches++) {
      const result = yield* Effect.result(searchOnce(store, entries, before))
      if (Result.isSuccess(result) && result.success.found && result.success.problems.length === 0)
        return result.success
      const searched = namesOf(entries)
      entries = (yield* readCatalog(store, stem)).entries
      if (namesOf(entries) === searched || searches === MAX_SEARCHES) return yield* Effect.fromResult(result)
    }
  })

/** A checkpoint as it was when the manager received it. If its bytes change after that, writing it fails. */
interface Capture {
  readonly checkpoint: Checkpoint
  /** Absent when deltas are turned off. */
  readonly digests: Digests | undefined
}

/** The same checkpoint with these keys set, or removed where they are undefined. */
const withKeys = (self: Checkpoint, keys: Readonly<Record<string, string | undefined>>): Checkpoint => {
  const custom = new Map(self.metadata.custom)
  for (const [key, value] of Object.entries(keys)) {
    if (value === undefined) custom.delete(key)
    else custom.set(key, value)
  }
  return checkpointOf({ ...self, metadata: { ...self.metadata, custom } })
}

/** Captures a checkpoint synchronously, so that the checksums and the digests are of the same bytes. */
export const capture = (self: Checkpoint, actor: string, requestId: number, deltas: boolean): Capture => {
  const { metadata, chunks } = withKeys(requireWhole(self), {
    actor_slot: actor,
    snapshot_request_id: String(requestId)
  })
  // The step becomes part of a name. Encode it first, so that a bad step is not reported as a bad name.
  metadataBytes(metadata)
  const checkpoint = checkpointOf({ metadata, chunks: chunks.map(recordChecksum), createdAtMicros: undefined })
  return { checkpoint, digests: deltas ? digestsOf(checkpoint) : undefined }
}

/** Deletes a checkpoint unless it is in a newer format, and returns whether it is gone. */
const discard = (store: Store, name: string): Effect.Effect<boolean> =>
  store.peek(name).pipe(
    Effect.as(true),
    Effect.catchTag("InvalidCheckpoint", (error) => Effect.succeed(isDamage(error))),
    Effect.tap((deletable) => (deletable ? store.delete(name) : Effect.void)),
    Effect.catch((error) =>
      error.reason === "notFound"
        ? Effect.succeed(true)
        : Effect.as(Effect.logWarning(`The old checkpoint ${quote(name)} was not deleted. ${error.message}`), false)
    )
  )

export interface ActorHistory {
  /** How many registrations, loads and writes are using this history. */
  refCount: number
  writesInFlight: number
  /** `order` increases in the order that the captures were taken. */
  readonly write: (capture: Capture, order: number) => Effect.Effect<Entry, SaveError>
  readonly load: (before: string | undefined) => Effect.Effect<Option.Option<Loaded>, LoadError>
  /** Whether loading has found damaged checkpoints, which retention must not forget. */
  readonly hasDamage: () => boolean
}

/** The last full checkpoint that a history wrote. Every delta is made against it, so a load reads two files at most. */
interface DeltaBase {
  readonly entry: StoredFile
  readonly digests: Digests
  deltas: number
}

export const makeActorHistory = (
  { store, settings, count }: ManagerContext,
  actor: string,
  stem: string
): ActorHistory => {
  const lock = Semaphore.makeUnsafe(1)
  let damaged = new Set<string>()
  let base: DeltaBase | undefined
  let last: { readonly entry: StoredFile; readonly order: number } | undefined

  /** Whether the base still exists, and no other process is writing, whose retention might delete it. */
  const canBuildOn = ({ entry }: DeltaBase, { entries }: Catalog): boolean => {
    const index = entries.findIndex(({ name }) => name === entry.name)
    return index >= 0 && entries.slice(index + 1).every((later) => later.base === entry.stamp)
  }

  /** Writes nothing if a full checkpoint is due, or would be at most twice the size of the delta. */
  const writeDelta = Effect.fnUntraced(function* ({ checkpoint, digests }: Capture, catalog: Catalog) {
    const parent = base
    if (!parent || !digests || parent.deltas + 1 >= settings().fullEvery || !canBuildOn(parent, catalog))
      return undefined
    const next = withKeys(checkpoint, { [FOLLOWS_KEY]: catalog.follows?.toString() })
    const delta = yield* catchInvalid(() => makeDelta(parent.digests, next, digests.chunkDigests))
    if (2 * payloadSize(delta.chunks) >= payloadSize(next.chunks)) return undefined
    const entry = nextFile(stem, catalog.nextSequence, next.metadata.currentStep, parent.entry.stamp)
    parent.deltas++
    yield* store.save(entry.name, delta)
    return { entry, parent }
  })

  const writeFull = Effect.fnUntraced(function* ({ checkpoint, digests }: Capture, catalog: Catalog) {
    const entry = nextFile(stem, catalog.nextSequence, checkpoint.metadata.currentStep, undefined)
    yield* store.save(entry.name, withKeys(checkpoint, { [FOLLOWS_KEY]: catalog.follows?.toString() }))
    base = digests && { entry, digests, deltas: 0 }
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

  /** Deletes from the newest back, so that even after a crash no delta is left without its base. */
  const applyRetention = Effect.fnUntraced(function* (written: string) {
    const { entries } = yield* readCatalog(store, stem)
    const { keep } = settings()
    damaged = new Set(entries.map(({ name }) => name).filter((name) => damaged.has(name)))
    const neededBases = new Set<string>()
    // Damaged checkpoints do not count towards `keep`, so they never push out an intact one.
    let intact = 0
    for (const { name, stamp, base } of entries.toReversed()) {
      // The checkpoint just written stays, whatever newer ones another process has added.
      const stays = intact < keep || name === written || (stamp !== undefined && neededBases.has(stamp))
      if (!damaged.has(name)) intact++
      if (!stays && (yield* discard(store, name))) continue
      if (base !== undefined) neededBases.add(base)
    }
  })

  const write = Effect.fnUntraced(function* (capture: Capture, order: number) {
    // The lock is not strictly fair, and older state must not end up as the latest.
    if (last !== undefined && last.order > order) return entryOf(last.entry)
    const entry = yield* writeNext(capture)
    last = { entry, order }
    // The new checkpoint is durable by now, so an error here does not fail the save.
    yield* Effect.catch(applyRetention(entry.name), (error) =>
      Effect.logWarning(`Old checkpoints of ${quote(actor)} were not deleted. ${error.message}`)
    )
    return entryOf(entry)
  })

  const load = Effect.fnUntraced(function* (before: string | undefined) {
    const { found, problems } = yield* findLatest(store, stem, before)
    if (problems.length > 0) base = undefined
    for (const { checkpoint } of problems) {
      if (!damaged.has(checkpoint)) count("damaged")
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
    refCount: 0,
    writesInFlight: 0,
    write: (capture, order) => lock.withPermit(write(capture, order)),
    load: (before) => lock.withPermit(load(before)),
    hasDamage: () => damaged.size > 0
  }
}
