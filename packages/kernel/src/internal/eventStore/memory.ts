/** The event store and the snapshot store in memory. Like a database, they keep copies of what they receive. */
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type { DueRun, RunRecord, Service as EventStoreService, StoredEvent } from "../../EventStore.ts"
import type { Service as SnapshotStoreService, StoredSnapshot } from "../../SnapshotStore.ts"
import { appendRefused, DEFAULT_PAGE_SIZE, withEventValidation, withSnapshotValidation } from "./validation.ts"

/** Distinct items in order, found by binary search. */
export class SortedSet<A> {
  private readonly items: Array<A> = []
  private readonly compare: (a: A, b: A) => number

  constructor(compare: (a: A, b: A) => number) {
    this.compare = compare
  }

  add(item: A): void {
    this.items.splice(this.countUpTo(item), 0, item)
  }

  /** Removes an item, which must be in the set. */
  remove(item: A): void {
    this.items.splice(this.countUpTo(item) - 1, 1)
  }

  /** Returns up to `limit` items that sort after `item`, which need not be in the set. */
  after(item: A | undefined, limit: number): Array<A> {
    const start = item === undefined ? 0 : this.countUpTo(item)
    return this.items.slice(start, start + limit)
  }

  private countUpTo(item: A): number {
    let [low, high] = [0, this.items.length]
    while (low < high) {
      const middle = (low + high) >>> 1
      if (this.compare(this.items[middle]!, item) <= 0) low = middle + 1
      else high = middle
    }
    return low
  }
}

interface StoredRun {
  readonly order: number
  readonly events: Array<StoredEvent>
  run: RunRecord
}

const byWakeTime = (a: DueRun, b: DueRun): number => a.wakeAt - b.wakeAt || (a.id < b.id ? -1 : a.id > b.id ? 1 : 0)

export const makeMemoryEventStore = (): EventStoreService => {
  const runs = new Map<string, StoredRun>()
  const dueByKernel = new Map<string, SortedSet<DueRun>>()
  let lastOrder = 0

  const reschedule = (from: RunRecord | undefined, to: RunRecord | undefined): void => {
    if (from?.wakeAt === to?.wakeAt && from?.kernel === to?.kernel) return
    if (from?.wakeAt !== undefined) dueByKernel.get(from.kernel)?.remove({ id: from.id, wakeAt: from.wakeAt })
    if (to?.wakeAt === undefined) return
    const queue = dueByKernel.get(to.kernel) ?? new SortedSet(byWakeTime)
    dueByKernel.set(to.kernel, queue)
    queue.add(Object.freeze({ id: to.id, wakeAt: to.wakeAt }))
  }

  return withEventValidation({
    append: (append) =>
      Effect.suspend(() => {
        const existing = runs.get(append.run.id)
        if ((existing?.run.seq ?? 0) !== append.expected) return Effect.fail(appendRefused(append))
        const run = Object.freeze({ ...append.run })
        reschedule(existing?.run, run)
        const stored = existing ?? { order: ++lastOrder, run, events: [] }
        for (const { seq, time, type, data, hash } of append.events) {
          stored.events.push(Object.freeze({ seq, time, type, data, hash }))
        }
        stored.run = run
        runs.set(run.id, stored)
        return Effect.void
      }),
    read: (runId, after, limit) => Effect.sync(() => runs.get(runId)?.events.slice(after, after + limit) ?? []),
    get: (runId) => Effect.sync(() => Option.fromUndefinedOr(runs.get(runId)?.run)),
    list: ({ kernel, status, cursor, limit = DEFAULT_PAGE_SIZE } = {}) =>
      Effect.sync(() => {
        const below = Number(cursor ?? Infinity)
        const found = [...runs.values()].filter(
          ({ order, run }) =>
            order < below && run.kernel === (kernel ?? run.kernel) && run.status === (status ?? run.status)
        )
        const page = found.slice(-limit).toReversed()
        return { runs: page.map(({ run }) => run), next: found.length > limit ? String(page.at(-1)?.order) : undefined }
      }),
    due: (kernel, limit, after) => Effect.sync(() => dueByKernel.get(kernel)?.after(after, limit) ?? []),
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

export const makeMemorySnapshotStore = (): SnapshotStoreService => {
  const byRun = new Map<string, ReadonlyArray<StoredSnapshot>>()
  return withSnapshotValidation({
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
