import * as MutableHashMap from "effect/MutableHashMap"
import * as Option from "effect/Option"
import * as Predicate from "effect/Predicate"
import { LinkedList, type ListNode } from "./linkedList.ts"

/** Stands where a value has been deleted. */
class Vacancy<K> {
  readonly link: ListNode<K>

  constructor(link: ListNode<K>) {
    this.link = link
  }
}

/**
 * A map whose keys are compared as `Equal.equals` does, at the speed of a `Map` for strings and numbers.
 *
 * V8 leaves a deleted key in its hash chain until the whole table is rebuilt, so deleting and adding one hot key again
 * and again takes time in proportion to the size of the map. Here a deleted key keeps its slot for a while instead.
 */
export class KeyMap<K, V extends object> {
  private readonly slots = MutableHashMap.empty<K, V | Vacancy<K>>()
  private vacated = new LinkedList<K>()

  get size(): number {
    return this.slots.backing.size - this.vacated.size
  }

  get(key: K): V | undefined {
    const slot = this.slot(key)
    return slot instanceof Vacancy ? undefined : slot
  }

  set(key: K, value: V): void {
    const slot = this.slot(key)
    if (slot instanceof Vacancy) this.vacated.remove(slot.link)
    MutableHashMap.set(this.slots, key, value)
  }

  delete(key: K): void {
    if (this.get(key) === undefined) return
    const { slots, vacated } = this
    MutableHashMap.set(slots, key, new Vacancy(vacated.append(key)))
    while (vacated.first !== undefined && vacated.size > 8 + this.size / 8) {
      MutableHashMap.remove(slots, vacated.first.value)
      vacated.remove(vacated.first)
    }
  }

  clear(): void {
    MutableHashMap.clear(this.slots)
    this.vacated = new LinkedList()
  }

  /** A copy, so the map may change while it is read. */
  keys(): Array<K> {
    const keys: Array<K> = []
    this.slots.backing.forEach((slot, key) => slot instanceof Vacancy || keys.push(key))
    return keys
  }

  private slot(key: K): V | Vacancy<K> | undefined {
    return Predicate.isObjectKeyword(key)
      ? Option.getOrUndefined(MutableHashMap.get(this.slots, key))
      : this.slots.backing.get(key)
  }
}
