import type { Event, Events } from "./schemas.ts"

/** Something that happened. */
export interface Notice extends Pick<Event, "type" | "level" | "pool" | "message"> {
  /** Notices of one type and pool that have the same subject are repeats. One with no subject is never folded. */
  readonly subject?: string | undefined
}

/** How many events of each type are kept. */
export const PER_TYPE = 50

/** A repeat that comes after a pause this long starts a new event. */
export const FOLD_MILLIS = 60_000

const MAX_MESSAGE = 2000

interface Entry {
  readonly id: number
  readonly firstTime: number
  notice: Notice
  time: number
  count: number
  /** The log's count of notices when this last changed. */
  revision: number
}

/** The stalest entry of the pool that has the most, so that one pool's trouble does not push out another's. */
const mostExpendable = (entries: ReadonlyArray<Entry>): number => {
  const counts = new Map<string | null, number>()
  for (const { notice } of entries) counts.set(notice.pool, (counts.get(notice.pool) ?? 0) + 1)
  const most = Math.max(...counts.values())
  const crowded = entries.filter(({ notice }) => counts.get(notice.pool) === most)
  return entries.indexOf(crowded.reduce((a, b) => (a.revision < b.revision ? a : b)))
}

const toEvent = ({ id, notice: { type, level, pool, message }, count, firstTime, time }: Entry): Event => ({
  id,
  type,
  level,
  pool,
  message: message.length > MAX_MESSAGE ? `${message.slice(0, MAX_MESSAGE)}...` : message,
  count,
  firstTime,
  time
})

/** Recent events. Each type has room of its own, so no flood of one can push out another. */
export class EventLog {
  private readonly byType = new Map<string, Array<Entry>>()
  private revision = 0

  add(notice: Notice, now: number): void {
    const revision = ++this.revision
    let entries = this.byType.get(notice.type)
    if (entries === undefined) this.byType.set(notice.type, (entries = []))
    const { subject, pool } = notice
    const earlier =
      subject === undefined
        ? undefined
        : entries.findLast((entry) => entry.notice.pool === pool && entry.notice.subject === subject)
    if (earlier !== undefined && now - earlier.time < FOLD_MILLIS) {
      earlier.notice = notice
      earlier.time = now
      earlier.count++
      earlier.revision = revision
      return
    }
    entries.push({ id: revision, firstTime: now, notice, time: now, count: 1, revision })
    if (entries.length > PER_TYPE) entries.splice(mostExpendable(entries), 1)
  }

  /** The events that changed after a cursor. A cursor that this log never gave is from before a restart, and gets all. */
  read(after: number): Events {
    const from = after > this.revision ? 0 : after
    const changed = [...this.byType.values()].flat().filter(({ revision }) => revision > from)
    return { cursor: this.revision, events: changed.sort((a, b) => b.revision - a.revision).map(toEvent) }
  }
}
