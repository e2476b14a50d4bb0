/** Decides which entry a cache evicts next, by LRU, LFU or FIFO. */
import type { Settings } from "../../ResultCache.ts"
import { LinkedList, type ListNode } from "../collections/linkedList.ts"

export type Eviction = NonNullable<Settings["eviction"]>

/** The items with the same use count, least recently used first. LRU and FIFO have only one tier. */
interface Tier<T> {
  uses: number
  readonly items: LinkedList<T>
  lower: Tier<T> | undefined
  higher: Tier<T> | undefined
}

/** An item that stores its own position in an `EvictionOrder`, so that finding it needs no search. */
export interface Evictable<T> {
  tier: Tier<T> | undefined
  node: ListNode<T> | undefined
}

/** Items in the order of eviction. Every operation but `setEviction` takes constant time. */
export class EvictionOrder<T extends Evictable<T>> {
  private eviction: Eviction
  /** The tier of new items. It is the only tier that may be empty. */
  private readonly lowest: Tier<T> = { uses: 0, items: new LinkedList(), lower: undefined, higher: undefined }

  constructor(eviction: Eviction) {
    this.eviction = eviction
  }

  add(item: T): void {
    item.tier = this.lowest
    item.node = this.lowest.items.append(item)
  }

  use(item: T): void {
    const { tier, node } = item
    if (this.eviction === "fifo" || tier === undefined || node === undefined) return
    if (this.eviction === "lru") return tier.items.moveLast(node)
    const uses = tier.uses + 1
    if (tier.higher?.uses === uses) this.move(item, tier.higher)
    else if (tier !== this.lowest && tier.items.size === 1) tier.uses = uses
    else this.move(item, this.addTier(uses, tier))
  }

  remove(item: T): void {
    const { tier, node } = item
    if (tier === undefined || node === undefined) return
    item.tier = item.node = undefined
    tier.items.remove(node)
    if (tier.items.size > 0 || tier.lower === undefined) return
    tier.lower.higher = tier.higher
    if (tier.higher !== undefined) tier.higher.lower = tier.lower
  }

  /** The next item to evict, other than `except`. */
  first(except?: T): T | undefined {
    for (let tier: Tier<T> | undefined = this.lowest; tier !== undefined; tier = tier.higher) {
      const { first } = tier.items
      const node = first?.value === except ? first?.next : first
      if (node !== undefined) return node.value
    }
    return undefined
  }

  /** Switches the strategy, keeping the current order. It visits every item. */
  setEviction(eviction: Eviction): void {
    if (eviction === this.eviction) return
    this.eviction = eviction
    for (let tier = this.lowest.higher; tier?.items.first !== undefined; tier = this.lowest.higher) {
      this.move(tier.items.first.value, this.lowest)
    }
  }

  private move(item: T, to: Tier<T>): void {
    this.remove(item)
    item.tier = to
    item.node = to.items.append(item)
  }

  private addTier(uses: number, lower: Tier<T>): Tier<T> {
    const tier = { uses, items: new LinkedList<T>(), lower, higher: lower.higher }
    if (lower.higher !== undefined) lower.higher.lower = tier
    return (lower.higher = tier)
  }
}
