/** The stores that last as long as the process. Like a database, they keep copies of what they are given. */
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { checkedEvents, checkedSnapshots, DEFAULT_PAGE, refused } from "./validation.ts"
import { SortedSet } from "./sortedSet.ts"
import type {
  DueRun,
  EventStoreService,
  RunRecord,
  SnapshotStoreService,
  StoredEvent,
  StoredSnapshot
} from "./types.ts"

interface Entry {
  readonly order: number
  readonly events: Array<StoredEvent>
  run: RunRecord
}

const byWake = (a: DueRun, b: DueRun): number => a.wakeAt - b.wakeAt || (a.id < b.id ? -1 : a.id > b.id ? 1 : 0)

export const memoryEvents = (): EventStoreService => {
  const runs = new Map<string, Entry>()
  const waking = new Map<string, SortedSet<DueRun>>()
  let started = 0

  const reschedule = (from: RunRecord | undefined, to: RunRecord | undefined): void => {
    if (from?.wakeAt === to?.wakeAt && from?.kernel === to?.kernel) return
    if (from?.wakeAt !== undefined) waking.get(from.kernel)?.remove({ id: from.id, wakeAt: from.wakeAt })
    if (to?.wakeAt === undefined) return
    const queue = waking.get(to.kernel) ?? new SortedSet(byWake)
    waking.set(to.kernel, queue)
    queue.add(Object.freeze({ id: to.id, wakeAt: to.wakeAt }))
  }

  return checkedEvents({
    append: (append) =>
      Effect.suspend(() => {
        const known = runs.get(append.run.id)
        if ((known?.run.seq ?? 0) !== append.expected) return Effect.fail(refused(append))
        const run = Object.freeze({ ...append.run })
        reschedule(known?.run, run)
        const entry = known ?? { order: ++started, run, events: [] }
        for (const { seq, time, type, data, hash } of append.events) {
          entry.events.push(Object.freeze({ seq, time, type, data, hash }))
        }
        entry.run = run
        runs.set(run.id, entry)
        return Effect.void
      }),
    read: (runId, after, limit) => Effect.sync(() => runs.get(runId)?.events.slice(after, after + limit) ?? []),
    get: (runId) => Effect.sync(() => Option.fromUndefinedOr(runs.get(runId)?.run)),
    list: ({ kernel, status, cursor, limit = DEFAULT_PAGE } = {}) =>
      Effect.sync(() => {
        const below = Number(cursor ?? Infinity)
        const found = [...runs.values()].filter(
          ({ order, run }) =>
            order < below && run.kernel === (kernel ?? run.kernel) && run.status === (status ?? run.status)
        )
        const page = found.slice(-limit).toReversed()
        return { runs: page.map(({ run }) => run), next: found.length > limit ? String(page.at(-1)?.order) : undefined }
      }),
    due: (kernel, limit, after) => Effect.sync(() => waking.get(kernel)?.after(after, limit) ?? []),
    prune: ({ kernel, before }, limit) =>
      Effect.sync(() => {
        const old = Array.from(runs.values(), ({ run }) => run)
          .filter((run) => run.finished && run.updatedAt < before && run.kernel === (kernel ?? run.kernel))
          .toSorted((a, b) => a.updatedAt - b.updatedAt)
          .slice(0, limit)
        for (const run of old) {
          runs.delete(run.id)
          reschedule(run, undefined)
        }
        return old.map(({ id }) => id)
      }),
    pollMillis: Infinity
  })
}

const copy = ({ seq, bytes }: StoredSnapshot): StoredSnapshot => ({ seq, bytes: new Uint8Array(bytes) })

export const memorySnapshots = (): SnapshotStoreService => {
  const byRun = new Map<string, ReadonlyArray<StoredSnapshot>>()
  return checkedSnapshots({
    save: (runId, snapshot) =>
      Effect.sync(() => {
        const others = byRun.get(runId)?.filter(({ seq }) => seq !== snapshot.seq) ?? []
        byRun.set(runId, [...others, copy(snapshot)].toSorted((a, b) => b.seq - a.seq).slice(0, 2))
      }),
    latest: (runId, atMost) =>
      Effect.sync(() => Option.map(Option.fromUndefinedOr(byRun.get(runId)?.find(({ seq }) => seq <= atMost)), copy)),
    delete: (runIds) => Effect.sync(() => runIds.forEach((runId) => byRun.delete(runId)))
  })
}
