import { KeyMap } from "../collections/keyMap.ts"
import { LinkedList, type ListNode } from "../collections/linkedList.ts"
import type { Limiter } from "./limiter.ts"

interface Entry {
  readonly key: string
  readonly limiter: Limiter
  node: ListNode<Entry> | undefined
}

/** How many busy keys are passed over in search of one to evict, so that no call has to visit every key. */
const MAX_BUSY_SKIPS = 64

/** A limiter for each key that has been used lately, within a bound. */
export class LimiterMap {
  maxKeys: number
  evictedEarly = 0
  private readonly entries = new KeyMap<string, Entry>()
  /** Longest unused first. */
  private readonly order = new LinkedList<Entry>()
  private readonly make: (key: string) => Limiter

  constructor(maxKeys: number, make: (key: string) => Limiter) {
    this.maxKeys = maxKeys
    this.make = make
  }

  get size(): number {
    return this.order.size
  }

  /** The key's limiter if it has one. This does not count as using it. */
  peek(key: string): Limiter | undefined {
    return this.entries.get(key)?.limiter
  }

  /** The key's limiter, which is made if need be. It gives nothing if there is no room. */
  use(key: string): Limiter | undefined {
    let entry = this.entries.get(key)
    if (entry === undefined) {
      // Two for each new key, so that the table shrinks again after a crowd has gone.
      if (this.evictOldestIfFull()) this.evictOldestIfFull()
      if (!this.trim(this.maxKeys - 1)) return undefined
      this.entries.set(key, (entry = { key, limiter: this.make(key), node: undefined }))
    }
    this.touch(entry)
    return entry.limiter
  }

  forEach(visit: (limiter: Limiter) => void): void {
    for (let node = this.order.first; node !== undefined; node = node.next) visit(node.value.limiter)
  }

  /** Evicts the longest unused keys until `size` are left, and returns whether it got there. */
  trim(size: number): boolean {
    for (let passed = 0, node = this.order.first; node !== undefined && this.size > size; node = this.order.first) {
      const { limiter } = node.value
      if (!limiter.busy) {
        if (!limiter.isFull) this.evictedEarly++
        this.drop(node)
      } else if (++passed > MAX_BUSY_SKIPS) return false
      else this.touch(node.value)
    }
    return true
  }

  private evictOldestIfFull(): boolean {
    const oldest = this.order.first
    if (oldest === undefined || !oldest.value.limiter.isFull) return false
    this.drop(oldest)
    return true
  }

  private drop(node: ListNode<Entry>): void {
    this.order.remove(node)
    this.entries.delete(node.value.key)
  }

  private touch(entry: Entry): void {
    if (entry.node !== undefined) {
      if (entry.node === this.order.last) return
      this.order.remove(entry.node)
    }
    entry.node = this.order.append(entry)
  }
}
