/** Finds the runs that have work to do, and hands them to the crew as it has room. It keeps nothing for a run that waits. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import type * as Latch from "effect/Latch"
import * as Schedule from "effect/Schedule"
import type * as Scope from "effect/Scope"
import type { RunStoreError } from "../../../RunErrors.ts"
import type { DueRun, EventStoreService } from "../../eventStore/types.ts"
import { DueCursor } from "./dueCursor.ts"
import type { ActiveRuns } from "./activeRuns.ts"
import { commitBusOf } from "../log/commitBus.ts"
import type { Ownership } from "./ownership.ts"
import { isOutage } from "../log/storeHealth.ts"

interface PollerOptions {
  readonly store: EventStoreService
  readonly kernel: string
  readonly crew: ActiveRuns
  /** Without one, every run is this worker's. */
  readonly share: Ownership | undefined
  /** Opened when there may be something new to do. */
  readonly wakeUp: Latch.Latch
}

const PAGE = 1000

/** The runs of this worker's that may have an attempt which was cut off, newest first. Only their ids are held. */
const listUnfinished = Effect.fnUntraced(function* ({ store, kernel, crew, share }: PollerOptions) {
  const ids: Array<string> = []
  let cursor: string | undefined
  do {
    const page = yield* commitBusOf(store).health.reading(
      store.list({ kernel, status: "running", cursor, limit: PAGE })
    )
    for (const { id, wakeAt, updatedAt } of page.runs) {
      // One that is due will be found by its time. The others have an attempt in progress, or a deadline to come.
      if ((wakeAt ?? Infinity) <= updatedAt) continue
      if (share === undefined || (share.owns(id) && !crew.has(id))) ids.push(id)
    }
    cursor = page.next
  } while (cursor !== undefined)
  return ids
})

/** Launches the runs that were cut off or set back while there is room, and gives the time at which more can be. */
const launchInterrupted = ({ crew, share }: PollerOptions, orphaned: Array<string>, now: number): number => {
  if (share?.mayRecoverOrphans() === false) orphaned.length = 0
  for (let id = orphaned.at(-1); id !== undefined && crew.freeSlots() > 0; id = orphaned.at(-1)) {
    crew.launch(id, true)
    orphaned.pop()
  }
  let next = Infinity
  for (const [id, { retryAt }] of crew.backoffs) {
    if (retryAt > now) next = Math.min(next, retryAt)
    else if (crew.freeSlots() > 0) crew.launch(id, false)
  }
  return next
}

/** Launches what is due while there is room, and gives the time at which to look again. */
const launchDue = Effect.fnUntraced(function* ({ store, kernel, crew, share }: PollerOptions, bookmark: DueCursor) {
  const now = yield* Clock.currentTimeMillis
  let after: DueRun | undefined = bookmark.open(now)
  let onlyOthers = true
  for (let limit = Math.min(PAGE, crew.freeSlots() + 8); crew.freeSlots() > 0; limit = Math.min(PAGE, 4 * limit)) {
    const page: ReadonlyArray<DueRun> = yield* commitBusOf(store).health.reading(store.due(kernel, limit, after))
    for (const run of page) {
      const own = crew.owns(run.id)
      if (run.wakeAt > now) {
        if (own) return run.wakeAt
      } else if (!own || (share !== undefined && crew.backoffs.has(run.id))) {
        // A run that cannot go on stays at the top, and has its own time to be tried again.
        if (onlyOthers) bookmark.pass(run)
      } else {
        onlyOthers = false
        if (crew.freeSlots() > 0 && !crew.backoffs.has(run.id)) crew.launch(run.id, false)
      }
    }
    after = page.at(-1)
    if (after === undefined || page.length < limit) break
    if (after.wakeAt > now) return after.wakeAt
  }
  return Infinity
})

/** The store's health logs an outage, once for all who meet it. */
const untilItWorks = <A>(effect: Effect.Effect<A, RunStoreError>): Effect.Effect<A> =>
  effect.pipe(
    Effect.tapError((error) =>
      isOutage(error) ? Effect.void : Effect.logError(`The worker cannot read its store. ${error.message}`)
    ),
    Effect.retry(Schedule.spaced("5 seconds")),
    Effect.orDie
  )

/** A wall clock can be stepped, or the machine suspended, so no sleep for a due time is longer than this. */
const LONGEST_SLEEP = 3_600_000

/** A former owner can begin an attempt just after it has lost the run, and then die. Only looking again finds that. */
const SWEEP_EVERY = 15_000

export const startWorker = Effect.fnUntraced(function* (
  post: PollerOptions
): Effect.fn.Return<void, never, Scope.Scope> {
  const { store, kernel, crew, share, wakeUp } = post
  const clock = yield* Clock.Clock
  const bookmark = new DueCursor()
  let orphaned: Array<string> = []

  const stopListening = commitBusOf(store).listen("kernel", kernel, ({ id, seq, wakeAt }, run) => {
    if (wakeAt === undefined || !crew.owns(id)) return
    bookmark.rewind(wakeAt)
    if (crew.has(id)) return
    if (wakeAt <= clock.currentTimeMillisUnsafe() && crew.freeSlots() > 0)
      crew.launch(id, false, seq === 1 ? run : undefined)
    else wakeUp.openUnsafe()
  })
  yield* Effect.addFinalizer(() => Effect.sync(stopListening))

  const sweep = Effect.map(untilItWorks(listUnfinished(post)), (ids) => void (orphaned = ids))
  const round = Effect.gen(function* () {
    const began = clock.currentTimeMillisUnsafe()
    const next = Math.min(launchInterrupted(post, orphaned, began), yield* launchDue(post, bookmark))
    bookmark.close(clock.currentTimeMillisUnsafe())
    return next
  })

  const work = Effect.gen(function* () {
    if (share === undefined) yield* sweep
    while (true) {
      wakeUp.closeUnsafe()
      const next = yield* untilItWorks(round)
      const untilNext = next === Infinity ? next : Math.min(next - (yield* Clock.currentTimeMillis), LONGEST_SLEEP)
      const wait = Math.min(untilNext, store.pollMillis)
      yield* wait === Infinity ? wakeUp.await : Effect.timeoutOption(wakeUp.await, Math.max(0, wait))
      // The bell wakes this at once, and runs that are put down together should share one round.
      yield* Effect.yieldNow
    }
  })
  yield* Effect.forkScoped(work, { startImmediately: true })
  if (share === undefined) return

  const follow = Effect.gen(function* () {
    yield* Effect.timeoutOption(share.shardsAcquired.await, SWEEP_EVERY)
    if (share.shardsAcquired.closeUnsafe()) {
      bookmark.rewind(0)
      wakeUp.openUnsafe()
    }
    if (!share.mayRecoverOrphans()) return
    yield* sweep
    if (orphaned.length > 0) wakeUp.openUnsafe()
  })
  yield* Effect.forkScoped(Effect.forever(follow))
})
