import { type ListNode, LinkedList } from "../collections/linkedList.ts"
import { EPSILON } from "../time/timers.ts"
import { type Eviction, EvictionOrder, type Ranked } from "./eviction.ts"
import { KeyMap } from "../collections/keyMap.ts"

/** A lifetime in milliseconds. */
export interface Spans {
  readonly ttl: number
  readonly staleWhileRevalidate: number
  readonly staleIfError: number
}

export interface Limits extends Spans {
  readonly maxSize: number
  readonly maxWeight: number
  readonly eviction: Eviction
}

/** What a value is still good for: any call, a call that also refreshes it, a call whose lookup fails, or nothing. */
export type Freshness = "fresh" | "revalidate" | "ifError" | "expired"

export type DropReason = "capacity" | "expired"

export interface Entry<K, A> extends Ranked<Entry<K, A>> {
  readonly key: K
  value: A
  weight: number
  storedAt: number
  /** The parts of its lifetime that do not follow the cache's settings. */
  own: Partial<Spans> | undefined
  refreshing: boolean
  agePlace: ListNode<Entry<K, A>> | undefined
}

/** A cache's values, within its bounds. It has no timer: each write drops a few that have expired. */
export class Store<K, A> {
  weight = 0
  private limits: Limits
  private readonly entries = new KeyMap<K, Entry<K, A>>()
  private order: EvictionOrder<Entry<K, A>>
  /** Longest stored first, which is the order of expiry unless values have lifetimes of their own. */
  private byAge = new LinkedList<Entry<K, A>>()
  /** Goes round `byAge`, to find the values that expire out of order. */
  private cursor: ListNode<Entry<K, A>> | undefined = undefined
  private readonly dropped: (key: K, reason: DropReason) => void

  constructor(limits: Limits, dropped: (key: K, reason: DropReason) => void) {
    this.limits = limits
    this.order = new EvictionOrder(limits.eviction)
    this.dropped = dropped
  }

  get size(): number {
    return this.byAge.size
  }

  /** The key's entry, however old. Finding it is not a use. */
  find(key: K): Entry<K, A> | undefined {
    return this.entries.get(key)
  }

  use(entry: Entry<K, A>): void {
    this.order.use(entry)
  }

  freshness({ own, storedAt }: Entry<K, A>, now: number): Freshness {
    const { limits } = this
    const staleFor = now + EPSILON - storedAt - (own?.ttl ?? limits.ttl)
    if (staleFor < 0) return "fresh"
    if (staleFor < (own?.staleWhileRevalidate ?? limits.staleWhileRevalidate)) return "revalidate"
    return staleFor < (own?.staleIfError ?? limits.staleIfError) ? "ifError" : "expired"
  }

  /** Replaces the key's value, which counts as a use. A value that cannot be kept still removes the one before it. */
  put(key: K, value: A, weight: number, own: Partial<Spans> | undefined, now: number): void {
    if ((own?.ttl ?? this.limits.ttl) === 0 || weight > this.limits.maxWeight) return this.delete(key)
    let entry = this.entries.get(key)
    if (entry === undefined || this.expire(entry, now)) {
      entry = {
        key,
        value,
        weight,
        storedAt: now,
        own,
        refreshing: false,
        tier: undefined,
        place: undefined,
        agePlace: undefined
      }
      this.entries.set(key, entry)
      this.order.add(entry)
    } else {
      this.unlist(entry)
      Object.assign(entry, { value, weight, storedAt: now, own })
      this.order.use(entry)
    }
    entry.agePlace = this.byAge.append(entry)
    this.weight += weight
    this.sweep(now)
    this.fit(now, entry)
  }

  delete(key: K): void {
    const entry = this.entries.get(key)
    if (entry !== undefined) this.remove(entry)
  }

  clear(): void {
    this.entries.clear()
    this.order = new EvictionOrder(this.limits.eviction)
    this.byAge = new LinkedList()
    this.cursor = undefined
    this.weight = 0
  }

  keys(): ReadonlyArray<K> {
    return this.entries.keys()
  }

  /** New lifetimes apply to the values already stored, and smaller bounds evict at once. */
  reconfigure(limits: Limits, now: number): void {
    this.limits = limits
    this.order.change(limits.eviction)
    this.fit(now)
  }

  private unlist(entry: Entry<K, A>): void {
    if (entry.agePlace === undefined) return
    if (this.cursor === entry.agePlace) this.cursor = entry.agePlace.next
    this.byAge.remove(entry.agePlace)
    entry.agePlace = undefined
    // Fractional weights would otherwise leave their rounding errors behind for good.
    this.weight = this.byAge.size === 0 ? 0 : this.weight - entry.weight
  }

  private remove(entry: Entry<K, A>): void {
    this.entries.delete(entry.key)
    this.order.remove(entry)
    this.unlist(entry)
  }

  private drop(entry: Entry<K, A>, reason: DropReason): void {
    this.remove(entry)
    this.dropped(entry.key, reason)
  }

  /** Drops an entry if it has expired, and says whether it did. */
  private expire(entry: Entry<K, A> | undefined, now: number): boolean {
    if (entry === undefined || this.freshness(entry, now) !== "expired") return false
    this.drop(entry, "expired")
    return true
  }

  /** Looks at two entries for each one written, so it gains on the writes. */
  private sweep(now: number): void {
    for (let step = 0; step < 2; step++) {
      const link = this.cursor ?? this.byAge.first
      this.cursor = link?.next
      this.expire(link?.value, now)
    }
  }

  private fit(now: number, spare?: Entry<K, A>): void {
    while (this.size > this.limits.maxSize || this.weight > this.limits.maxWeight) {
      if (this.expire(this.byAge.first?.value, now)) continue
      const victim = this.order.first(spare)
      if (victim === undefined) return
      if (!this.expire(victim, now)) this.drop(victim, "capacity")
    }
  }
}
