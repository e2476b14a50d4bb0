/** The recent events that the admin API and the dashboard show. */
import type { Event, Events } from "./schemas.ts"

export interface EventInput extends Pick<Event, "type" | "level" | "pool" | "message"> {
  /** Events with the same type, pool and subject are folded into one entry. An event with no subject never is. */
  readonly subject?: string | undefined
}

/** How many events of each type are kept. */
export const MAX_PER_TYPE = 50

/** A repeat that comes after a pause this long starts a new event. */
export const FOLD_MILLIS = 60_000

const MAX_MESSAGE_LENGTH = 2000

interface FoldedEvent {
  readonly id: number
  readonly firstTime: number
  event: EventInput
  time: number
  count: number
  /** The log's revision when this entry last changed. */
  revision: number
}

/** Picks the oldest entry of the pool that has the most, so that one pool's events cannot evict another's. */
const indexToEvict = (entries: ReadonlyArray<FoldedEvent>): number => {
  const counts = new Map<string | null, number>()
  for (const { event } of entries) counts.set(event.pool, (counts.get(event.pool) ?? 0) + 1)
  const most = Math.max(...counts.values())
  const candidates = entries.filter(({ event }) => counts.get(event.pool) === most)
  return entries.indexOf(candidates.reduce((a, b) => (a.revision < b.revision ? a : b)))
}

const toEvent = ({ id, event: { type, level, pool, message }, count, firstTime, time }: FoldedEvent): Event => ({
  id,
  type,
  level,
  pool,
  message: message.length > MAX_MESSAGE_LENGTH ? `${message.slice(0, MAX_MESSAGE_LENGTH)}...` : message,
  count,
  firstTime,
  time
})

/** Each type of event is bounded separately, so a flood of one type cannot evict another. */
export class EventLog {
  private readonly byType = new Map<string, Array<FoldedEvent>>()
  private revision = 0

  add(event: EventInput, now: number): void {
    const revision = ++this.revision
    let entries = this.byType.get(event.type)
    if (entries === undefined) this.byType.set(event.type, (entries = []))
    const { subject, pool } = event
    const earlier =
      subject === undefined
        ? undefined
        : entries.findLast((entry) => entry.event.pool === pool && entry.event.subject === subject)
    if (earlier !== undefined && now - earlier.time < FOLD_MILLIS) {
      earlier.event = event
      earlier.time = now
      earlier.count++
      earlier.revision = revision
      return
    }
    entries.push({ id: revision, firstTime: now, event, time: now, count: 1, revision })
    if (entries.length > MAX_PER_TYPE) entries.splice(indexToEvict(entries), 1)
  }

  /** The events that changed after a cursor. A cursor from the future is from before a restart, and gets every event. */
  read(after: number): Events {
    const from = after > this.revision ? 0 : after
    const changed = [...this.byType.values()].flat().filter(({ revision }) => revision > from)
    return { cursor: this.revision, events: changed.sort((a, b) => b.revision - a.revision).map(toEvent) }
  }
}
