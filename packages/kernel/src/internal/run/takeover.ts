/** How an attempt learns that its run has gone on without it. The log is not asked while the run's claim is held. */
import * as Effect from "effect/Effect"
import { findRecord, fold, type LoadError } from "./load.ts"
import { localOf } from "./local.ts"
import type { Claim } from "./placement.ts"
import type { Run } from "./run.ts"
import type { Stores } from "./snapshots.ts"

const LOOK_EVERY = 1000

/** A run that is this process's again is not expected to be taken, so only one look in this many is made. */
const WHILE_LAPSED = 60

/** Whether another worker has written to a run, or it has ended, since it stood as `run`. */
const hasMovedOn = Effect.fnUntraced(function* (stores: Stores, run: Run): Effect.fn.Return<boolean, LoadError> {
  const record = yield* findRecord(stores, run.id, run.kernel)
  if (record.seq === run.head.seq) return false
  const { control } = yield* fold(stores, record, record.seq, { fromSnapshot: true })
  return control.end !== undefined || control.workSeq !== run.control.workSeq
})

/** Returns when the attempt that `run` began is no longer wanted. Until then its outcome can still be committed. */
export const untilTakenOver = Effect.fnUntraced(function* (stores: Stores, run: Run, claim: Claim) {
  // One at a time, or the claims that an outage ends all at once would crowd out the commits. No run has this id.
  const look = localOf(stores.events).exclusively("\ntakeover", hasMovedOn(stores, run))
  for (let skip = 0; ; skip--) {
    yield* Effect.sleep(LOOK_EVERY)
    const standing = claim()
    if (standing === "held" || (standing === "lapsed" && skip > 0)) continue
    const movedOn = yield* Effect.orElseSucceed(look, () => undefined)
    if (movedOn === true) return
    skip = standing === "lapsed" && movedOn === false ? WHILE_LAPSED : 0
  }
})

/** Returns only if the attempt is still wanted. The process may have stood still since it committed the attempt. */
export const whileWanted = Effect.fnUntraced(function* (stores: Stores, run: Run, claim: Claim) {
  if (claim() === "held") return
  while (yield* Effect.orElseSucceed(hasMovedOn(stores, run), () => true)) yield* Effect.sleep(LOOK_EVERY)
})
