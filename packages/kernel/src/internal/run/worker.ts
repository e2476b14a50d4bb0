/** Finds the runs that have work to do, and hands them to the crew as it has room. It keeps nothing for a run that waits. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import type * as Latch from "effect/Latch"
import * as Schedule from "effect/Schedule"
import type * as Scope from "effect/Scope"
import type { RunStoreError } from "../../RunErrors.ts"
import type { DueRun, EventStoreService } from "../stores/types.ts"
import type { Crew } from "./crew.ts"
import { localOf } from "./local.ts"

interface Post {
  readonly store: EventStoreService
  readonly kernel: string
  readonly crew: Crew
  /** Opened when there may be something new to do. */
  readonly bell: Latch.Latch
}

const PAGE = 200

/** The runs that were running when the last worker stopped, oldest first. Only their ids are held. */
const listUnfinished = Effect.fnUntraced(function* ({ store, kernel }: Post) {
  const ids: Array<string> = []
  let cursor: string | undefined
  do {
    const page = yield* store.list({ kernel, status: "running", cursor, limit: 1000 })
    // One that is due will be found by its time. The others have an attempt in progress, or a deadline to come.
    for (const { id, wakeAt, updatedAt } of page.runs) if ((wakeAt ?? Infinity) > updatedAt) ids.push(id)
    cursor = page.next
  } while (cursor !== undefined)
  return ids
})

/** Launches what is due while there is room, and gives the time at which more will be. */
const launchDue = Effect.fnUntraced(function* ({ store, kernel, crew }: Post, cutOff: Array<string>) {
  const now = yield* Clock.currentTimeMillis
  let next = Infinity
  for (let id = cutOff.at(-1); id !== undefined && crew.room() > 0; id = cutOff.at(-1)) {
    crew.launch(id, true)
    cutOff.pop()
  }
  for (const [id, { retryAt }] of crew.setbacks) {
    if (retryAt > now) next = Math.min(next, retryAt)
    else if (crew.room() > 0) crew.launch(id, false)
  }
  for (let after: DueRun | undefined; crew.room() > 0;) {
    const limit = Math.min(PAGE, crew.room() + 8)
    const page = yield* store.due(kernel, limit, after)
    for (const { id, wakeAt } of page) {
      if (wakeAt > now) return Math.min(next, wakeAt)
      if (crew.room() > 0 && !crew.setbacks.has(id)) crew.launch(id, false)
    }
    if (page.length < limit) break
    after = page.at(-1)
  }
  return next
})

const untilItWorks = <A>(effect: Effect.Effect<A, RunStoreError>): Effect.Effect<A> =>
  effect.pipe(
    Effect.tapError(({ message }) => Effect.logError(`The worker cannot read its store. ${message}`)),
    Effect.retry(Schedule.spaced("5 seconds")),
    Effect.orDie
  )

/** A wall clock can be stepped, or the machine suspended, so no sleep for a due time is longer than this. */
const LONGEST_SLEEP = 3_600_000

export const startWorker = Effect.fnUntraced(function* (post: Post): Effect.fn.Return<void, never, Scope.Scope> {
  const { store, kernel, crew, bell } = post
  const clock = yield* Clock.Clock
  const stopListening = localOf(store).listen("kernel", kernel, ({ id, wakeAt }) => {
    if (wakeAt === undefined || crew.has(id)) return
    if (wakeAt <= clock.currentTimeMillisUnsafe() && crew.room() > 0) crew.launch(id, false)
    else bell.openUnsafe()
  })
  yield* Effect.addFinalizer(() => Effect.sync(stopListening))

  const work = Effect.gen(function* () {
    const cutOff = yield* untilItWorks(listUnfinished(post))
    while (true) {
      bell.closeUnsafe()
      const next = yield* untilItWorks(launchDue(post, cutOff))
      const untilNext = next === Infinity ? next : Math.min(next - (yield* Clock.currentTimeMillis), LONGEST_SLEEP)
      const wait = Math.min(untilNext, store.pollMillis)
      yield* wait === Infinity ? bell.await : Effect.timeoutOption(bell.await, Math.max(0, wait))
    }
  })
  yield* Effect.forkScoped(work, { startImmediately: true })
})
