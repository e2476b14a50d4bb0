/** Holds a cache's entries within its limits of size, weight and age. */
import type { Lifetime } from "../../ResultCache.ts"
import { KeyMap } from "../collections/keyMap.ts"
import { LinkedList, type ListNode } from "../collections/linkedList.ts"
import { EPSILON } from "../time/timers.ts"
import { type Evictable, type Eviction, EvictionOrder } from "./eviction.ts"

export type LifetimeMillis = Record<keyof Lifetime, number>

export interface StoreLimits extends LifetimeMillis {
  readonly maxSize: number
  readonly maxWeight: number
  readonly eviction: Eviction
}

/** Which calls a value can serve: all, those that also refresh it, those whose lookup fails, or none. */
type Freshness = "fresh" | "revalidate" | "ifError" | "expired"

type DropReason = "capacity" | "expired"

export interface CacheEntry<K, A> extends Evictable<CacheEntry<K, A>> {
  readonly key: K
  value: A
  weight: number
  storedAt: number
  /** The parts of the entry's lifetime that override the cache's settings. */
  overrides: Partial<LifetimeMillis> | undefined
  refreshing: boolean
  ageNode: ListNode<CacheEntry<K, A>> | undefined
}

/** The store has no timer. Instead, each write drops a few expired entries. */
export class EntryStore<K, A> {
  weight = 0
  private limits: StoreLimits
  private readonly entries = new KeyMap<K, CacheEntry<K, A>>()
  private order: EvictionOrder<CacheEntry<K, A>>
  /** Oldest first, which is the order of expiry unless entries override their lifetimes. */
  private byAge = new LinkedList<CacheEntry<K, A>>()
  /** Cycles through `byAge`, to find the entries that expire out of order. */
  private cursor: ListNode<CacheEntry<K, A>> | undefined = undefined
  private readonly onDrop: (key: K, reason: DropReason) => void

  constructor(limits: StoreLimits, onDrop: (key: K, reason: DropReason) => void) {
    this.limits = limits
    this.order = new EvictionOrder(limits.eviction)
    this.onDrop = onDrop
  }

  get size(): number {
    return this.byAge.size
  }

  /** Returns the key's entry, even if it has expired. This does not count as a use. */
  find(key: K): CacheEntry<K, A> | undefined {
    return this.entries.get(key)
  }

  use(entry: CacheEntry<K, A>): void {
    this.order.use(entry)
  }

  freshness({ overrides, storedAt }: CacheEntry<K, A>, now: number): Freshness {
    const { limits } = this
    const staleFor = now + EPSILON - storedAt - (overrides?.ttl ?? limits.ttl)
    if (staleFor < 0) return "fresh"
    if (staleFor < (overrides?.staleWhileRevalidate ?? limits.staleWhileRevalidate)) return "revalidate"
    return staleFor < (overrides?.staleIfError ?? limits.staleIfError) ? "ifError" : "expired"
  }

  /** Sets the key's value, which counts as a use. A value that cannot be stored still removes the previous one. */
  put(key: K, value: A, weight: number, overrides: Partial<LifetimeMillis> | undefined, now: number): void {
    if ((overrides?.ttl ?? this.limits.ttl) === 0 || weight > this.limits.maxWeight) return this.delete(key)
    let entry = this.entries.get(key)
    if (entry === undefined || this.expire(entry, now)) {
      entry = {
        key,
        value,
        weight,
        storedAt: now,
        overrides,
        refreshing: false,
        tier: undefined,
        node: undefined,
        ageNode: undefined
      }
      this.entries.set(key, entry)
      this.order.add(entry)
    } else {
      this.removeFromAgeList(entry)
      Object.assign(entry, { value, weight, storedAt: now, overrides })
      this.order.use(entry)
    }
    entry.ageNode = this.byAge.append(entry)
    this.weight += weight
    this.sweep(now)
    this.evictToFit(now, entry)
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

  /** New lifetimes apply to the entries already stored, and lower limits evict at once. */
  reconfigure(limits: StoreLimits, now: number): void {
    this.limits = limits
    this.order.setEviction(limits.eviction)
    this.evictToFit(now)
  }

  private removeFromAgeList(entry: CacheEntry<K, A>): void {
    if (entry.ageNode === undefined) return
    if (this.cursor === entry.ageNode) this.cursor = entry.ageNode.next
    this.byAge.remove(entry.ageNode)
    entry.ageNode = undefined
    // Reset the total when empty, or the rounding errors of fractional weights would stay for good.
    this.weight = this.byAge.size === 0 ? 0 : this.weight - entry.weight
  }

  private remove(entry: CacheEntry<K, A>): void {
    this.entries.delete(entry.key)
    this.order.remove(entry)
    this.removeFromAgeList(entry)
  }

  private drop(entry: CacheEntry<K, A>, reason: DropReason): void {
    this.remove(entry)
    this.onDrop(entry.key, reason)
  }

  /** Drops an entry if it has expired, and returns whether it did. */
  private expire(entry: CacheEntry<K, A> | undefined, now: number): boolean {
    if (entry === undefined || this.freshness(entry, now) !== "expired") return false
    this.drop(entry, "expired")
    return true
  }

  /** Checks two entries for each write, so that the cursor outpaces the writes. */
  private sweep(now: number): void {
    for (let step = 0; step < 2; step++) {
      const node = this.cursor ?? this.byAge.first
      this.cursor = node?.next
      this.expire(node?.value, now)
    }
  }

  private evictToFit(now: number, except?: CacheEntry<K, A>): void {
    while (this.size > this.limits.maxSize || this.weight > this.limits.maxWeight) {
      if (this.expire(this.byAge.first?.value, now)) continue
      const victim = this.order.first(except)
      if (victim === undefined) return
      if (!this.expire(victim, now)) this.drop(victim, "capacity")
    }
  }
}
