import * as Effect from "effect/Effect"
import { isDamage, quote } from "../format/errors.ts"
import type { Store } from "../store.ts"
import type { StoredFile } from "./fileNames.ts"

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
