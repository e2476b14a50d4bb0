import { KeyMap } from "../collections/keyMap.ts"
import { LinkedList, type ListNode } from "../collections/linkedList.ts"
import type { Limiter } from "./limiter.ts"

interface KeyLimiter {
  readonly key: string
  readonly limiter: Limiter
}

/** How many busy keys one eviction skips before it fails, so that no call has to visit every key. */
const MAX_BUSY_SKIPS = 64

/** A limiter for each recently used key, up to `maxKeys`. */
export class LimiterMap {
  maxKeys: number
  evictedEarly = 0
  private readonly nodes = new KeyMap<string, ListNode<KeyLimiter>>()
  /** Least recently used first. */
  private readonly order = new LinkedList<KeyLimiter>()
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
    return this.nodes.get(key)?.value.limiter
  }

  /** The key's limiter, which is made if necessary. It returns undefined if no key can be evicted for it. */
  use(key: string): Limiter | undefined {
    let node = this.nodes.get(key)
    if (node === undefined) {
      // Up to two evictions for each new key, so that the map shrinks again after a burst of keys.
      if (this.evictOldestIfFull()) this.evictOldestIfFull()
      if (!this.trim(this.maxKeys - 1)) return undefined
      this.nodes.set(key, (node = this.order.append({ key, limiter: this.make(key) })))
    } else this.order.moveLast(node)
    return node.value.limiter
  }

  forEach(visit: (limiter: Limiter) => void): void {
    for (let node = this.order.first; node !== undefined; node = node.next) visit(node.value.limiter)
  }

  /** Evicts the least recently used keys until `size` are left, and returns whether it succeeded. */
  trim(size: number): boolean {
    for (let skipped = 0, node = this.order.first; node !== undefined && this.size > size; node = this.order.first) {
      const { limiter } = node.value
      if (!limiter.busy) {
        if (!limiter.isFull) this.evictedEarly++
        this.drop(node)
      } else if (++skipped > MAX_BUSY_SKIPS) return false
      else this.order.moveLast(node)
    }
    return true
  }

  private evictOldestIfFull(): boolean {
    const oldest = this.order.first
    if (oldest === undefined || !oldest.value.limiter.isFull) return false
    this.drop(oldest)
    return true
  }

  private drop(node: ListNode<KeyLimiter>): void {
    this.order.remove(node)
    this.nodes.delete(node.value.key)
  }
}
