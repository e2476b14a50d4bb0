import * as MutableHashMap from "effect/MutableHashMap"
import * as Option from "effect/Option"
import * as Predicate from "effect/Predicate"
import { LinkedList, type ListNode } from "./linkedList.ts"

/** Marks a key whose value has been deleted. */
class Tombstone<K> {
  readonly node: ListNode<K>

  constructor(node: ListNode<K>) {
    this.node = node
  }
}

/**
 * A map whose keys are compared as `Equal.equals` does, at the speed of a `Map` for strings and numbers.
 *
 * V8 leaves a deleted key in its hash chain until the whole table is rebuilt, so repeatedly deleting and adding one hot
 * key takes time in proportion to the size of the map. Here a deleted key keeps a tombstone for a while instead.
 */
export class KeyMap<K, V extends object> {
  private readonly slots = MutableHashMap.empty<K, V | Tombstone<K>>()
  private deleted = new LinkedList<K>()

  get size(): number {
    return this.slots.backing.size - this.deleted.size
  }

  get(key: K): V | undefined {
    const slot = this.slot(key)
    return slot instanceof Tombstone ? undefined : slot
  }

  set(key: K, value: V): void {
    const slot = this.slot(key)
    if (slot instanceof Tombstone) this.deleted.remove(slot.node)
    MutableHashMap.set(this.slots, key, value)
  }

  delete(key: K): void {
    if (this.get(key) === undefined) return
    const { slots, deleted } = this
    MutableHashMap.set(slots, key, new Tombstone(deleted.append(key)))
    while (deleted.first !== undefined && deleted.size > 8 + this.size / 8) {
      MutableHashMap.remove(slots, deleted.first.value)
      deleted.remove(deleted.first)
    }
  }

  clear(): void {
    MutableHashMap.clear(this.slots)
    this.deleted = new LinkedList()
  }

  /** Returns a copy, so the map may change during iteration. */
  keys(): Array<K> {
    const keys: Array<K> = []
    this.slots.backing.forEach((slot, key) => slot instanceof Tombstone || keys.push(key))
    return keys
  }

  private slot(key: K): V | Tombstone<K> | undefined {
    return Predicate.isObjectKeyword(key)
      ? Option.getOrUndefined(MutableHashMap.get(this.slots, key))
      : this.slots.backing.get(key)
  }
}
