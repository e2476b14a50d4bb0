/** Finds an actor's latest intact checkpoint. */
import * as Effect from "effect/Effect"
import * as Result from "effect/Result"
import { InvalidCheckpoint } from "../../../CheckpointErrors.ts"
import type { Loaded, SaveError } from "../../../CheckpointManager.ts"
import type { Service as Store } from "../../../CheckpointStore.ts"
import { requireWhole } from "../format/decode.ts"
import { applyDelta } from "../format/delta.ts"
import { catchInvalid, isDamage } from "../format/errors.ts"
import { notFound, prefixErrors } from "../store.ts"
import { entryOf, readCatalog, type StoredFile } from "./catalog.ts"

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
export const findLatest: (
  store: Store,
  stem: string,
  before: string | undefined
) => Effect.Effect<SearchResult, SaveError> = Effect.fnUntraced(function* (store, stem, before) {
  let { entries } = yield* readCatalog(store, stem)
  for (let searches = 1; ; searches++) {
    const result = yield* Effect.result(searchOnce(store, entries, before))
    if (Result.isSuccess(result) && result.success.found && result.success.problems.length === 0) return result.success
    const searched = namesOf(entries)
    entries = (yield* readCatalog(store, stem)).entries
    if (namesOf(entries) === searched || searches === MAX_SEARCHES) return yield* Effect.fromResult(result)
  }
})
