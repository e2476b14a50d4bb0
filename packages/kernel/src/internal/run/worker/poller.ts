/** Finds the runs that are due or orphaned, and launches them while slots are free. It keeps nothing for a waiting run. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import type * as Latch from "effect/Latch"
import * as Schedule from "effect/Schedule"
import type * as Scope from "effect/Scope"
import type { DueRun } from "../../../EventStore.ts"
import type { RunStoreError } from "../../../RunErrors.ts"
import { isOutage } from "../log/storeHealth.ts"
import type { ActiveRuns } from "./activeRuns.ts"
import type { WorkerContext } from "./runLoop.ts"

const PAGE = 1000

/** Between full reads of the due list, pause this many times as long as the last read took, and at least the minimum. */
const RESCAN_COST_RATIO = 10
const MIN_RESCAN_PAUSE = 1000

/** A wall clock can be stepped, or the machine suspended, so the poller never sleeps longer than this for a due time. */
const MAX_SLEEP = 3_600_000

/** A former owner can start an attempt just after losing the run, and then crash. Only a periodic scan finds that orphan. */
const ORPHAN_SCAN_INTERVAL = 15_000

/**
 * Marks how far the due list holds only other workers' runs, so that each poll need not read through their backlog again.
 * Another process can make a run due before the cursor without notice, so the cursor periodically returns to the start.
 */
class DueCursor {
  private position: DueRun | undefined
  private earliestChange = Infinity
  /** When the current poll began, if it began at the start of the list. */
  private fullReadAt: number | undefined
  private pause = { from: 0, until: 0 }

  /** Returns the run after which the poll starts. */
  beginPoll(now: number): DueRun | undefined {
    const { position, earliestChange, pause } = this
    if (now >= pause.until || now < pause.from) this.position = undefined
    else if (position !== undefined && earliestChange <= position.wakeAt) {
      // No id is empty, so this position comes before every run that is due at that time.
      this.position = earliestChange === 0 ? undefined : { id: "", wakeAt: earliestChange }
    }
    this.earliestChange = Infinity
    this.fullReadAt = this.position === undefined ? now : undefined
    return this.position
  }

  /** Records that this worker has nothing to launch up to and including `run`. */
  skip(run: DueRun): void {
    this.position = run
  }

  endPoll(now: number): void {
    if (this.fullReadAt === undefined) return
    this.pause = { from: now, until: now + Math.max(MIN_RESCAN_PAUSE, RESCAN_COST_RATIO * (now - this.fullReadAt)) }
  }

  /** Makes the next poll include the runs that are due from `wakeAt` on. */
  rewind(wakeAt: number): void {
    this.earliestChange = Math.min(this.earliestChange, wakeAt)
  }
}

/** Retries a read until it succeeds. An outage is not logged here, because `StoreHealth` logs it once for all users. */
const retryForever = <A>(read: Effect.Effect<A, RunStoreError>): Effect.Effect<A> =>
  read.pipe(
    Effect.tapError((error) =>
      isOutage(error) ? Effect.void : Effect.logError(`The worker cannot read its store. ${error.message}`)
    ),
    Effect.retry(Schedule.spaced("5 seconds")),
    Effect.orDie
  )

/** Opening `wakeUp` makes the poller poll at once. */
export const startPoller = Effect.fnUntraced(function* (
  { stores: { events, bus }, driver: { kernel }, ownership }: WorkerContext,
  active: ActiveRuns,
  wakeUp: Latch.Latch
): Effect.fn.Return<void, never, Scope.Scope> {
  const clock = yield* Clock.Clock
  const cursor = new DueCursor()
  /** The ids of the runs that may have an orphaned attempt, newest first. */
  let orphans: Array<string> = []

  const scanForOrphans = Effect.gen(function* () {
    const ids: Array<string> = []
    let next: string | undefined
    do {
      const page = yield* bus.health.trackRead(events.list({ kernel, status: "running", cursor: next, limit: PAGE }))
      for (const { id, wakeAt = Infinity, updatedAt } of page.runs) {
        // The poll finds a running run that is due. One that is not due has an attempt in flight.
        if (wakeAt > updatedAt && ownership.owns(id) && !(ownership.clustered && active.has(id))) ids.push(id)
      }
      next = page.next
    } while (next !== undefined)
    orphans = ids
  }).pipe(retryForever)

  const launchOrphans = (): void => {
    if (!ownership.mayRecoverOrphans()) orphans = []
    while (active.freeSlots() > 0) {
      const id = orphans.pop()
      if (id === undefined) return
      active.launch(id, true)
    }
  }

  /** Returns when the next run is due. */
  const launchDue = Effect.fnUntraced(function* (now: number) {
    let after = cursor.beginPoll(now)
    let skipping = true
    let limit = Math.min(PAGE, active.freeSlots() + 8)
    for (; active.freeSlots() > 0; limit = Math.min(PAGE, 4 * limit)) {
      const page: ReadonlyArray<DueRun> = yield* bus.health.trackRead(events.due(kernel, limit, after))
      for (const run of page) {
        const owned = ownership.owns(run.id)
        if (run.wakeAt > now) {
          if (owned) return run.wakeAt
        } else if (!owned || (ownership.clustered && active.isBackingOff(run.id))) {
          // A run that is backing off stays at the start of the list, and `launchAfterBackoff` launches it.
          if (skipping) cursor.skip(run)
        } else {
          skipping = false
          if (active.freeSlots() > 0 && !active.isBackingOff(run.id)) active.launch(run.id, false)
        }
      }
      after = page.at(-1)
      if (after === undefined || page.length < limit) break
      if (after.wakeAt > now) return after.wakeAt
    }
    return Infinity
  })

  /** Returns when to poll again. */
  const poll = Effect.gen(function* () {
    const now = clock.currentTimeMillisUnsafe()
    launchOrphans()
    const next = Math.min(active.launchAfterBackoff(now), yield* launchDue(now))
    cursor.endPoll(clock.currentTimeMillisUnsafe())
    return next
  }).pipe(retryForever)

  const stopListening = bus.listen("kernel", kernel, ({ id, seq, wakeAt }, run) => {
    if (wakeAt === undefined || !ownership.owns(id)) return
    cursor.rewind(wakeAt)
    if (active.has(id)) return
    if (wakeAt > clock.currentTimeMillisUnsafe() || active.freeSlots() <= 0) wakeUp.openUnsafe()
    else active.launch(id, false, seq === 1 ? run : undefined)
  })
  yield* Effect.addFinalizer(() => Effect.sync(stopListening))

  const pollLoop = Effect.gen(function* () {
    if (!ownership.clustered) yield* scanForOrphans
    while (true) {
      wakeUp.closeUnsafe()
      const next = yield* poll
      const untilNext = next === Infinity ? next : Math.min(next - clock.currentTimeMillisUnsafe(), MAX_SLEEP)
      const wait = Math.min(untilNext, events.pollMillis)
      yield* wait === Infinity ? wakeUp.await : Effect.timeoutOption(wakeUp.await, Math.max(0, wait))
      // Yield, so that runs finishing in the same tick cause one poll.
      yield* Effect.yieldNow
    }
  })
  yield* Effect.forkScoped(pollLoop, { startImmediately: true })
  if (!ownership.clustered) return

  const followOwnership = Effect.gen(function* () {
    yield* Effect.timeoutOption(ownership.scanNeeded.await, ORPHAN_SCAN_INTERVAL)
    if (ownership.scanNeeded.closeUnsafe()) {
      cursor.rewind(0)
      wakeUp.openUnsafe()
    }
    if (!ownership.mayRecoverOrphans()) return
    yield* scanForOrphans
    if (orphans.length > 0) wakeUp.openUnsafe()
  })
  yield* Effect.forkScoped(Effect.forever(followOwnership))
})
