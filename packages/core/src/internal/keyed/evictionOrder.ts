import { constVoid } from "effect/Function"
import { type ListNode, LinkedList } from "../collections/linkedList.ts"
import { type Timer, TimerHeap } from "../time/timerHeap.ts"
import { EPSILON } from "../time/timers.ts"
import type { Loss, EvictionCost } from "./evictionCost.ts"

/** Items by a number, lowest first and then in the order that they came. */
class Ranking<T> {
  private readonly heap = new TimerHeap()
  private readonly places = new Map<T, Timer>()
  private readonly items = new Map<Timer, T>()

  add(item: T, rank: number): void {
    const place = this.heap.add(rank, constVoid)
    this.places.set(item, place)
    this.items.set(place, item)
  }

  remove(item: T): void {
    const place = this.places.get(item)
    if (place === undefined) return
    this.heap.remove(place)
    this.places.delete(item)
    this.items.delete(place)
  }

  /** The first item, unless its rank is above `limit`. */
  first(limit = Infinity): T | undefined {
    const place = this.heap.first
    return place !== undefined && place.at <= limit ? this.items.get(place) : undefined
  }
}

/** An item that keeps its own place among the idle. */
export interface IdleEntry<T> {
  idlePlace: ListNode<T> | Exclude<Loss, "rested"> | undefined
}

/**
 * The idle stacks, and which of them to evict. Going idle costs one list entry. A stack is judged only when room is
 * needed, and not again until it has been used or its standing can have changed, so no eviction has to visit every key.
 */
export class IdleOrder<T extends IdleEntry<T>> {
  /** Longest idle first. */
  private readonly unjudged = new LinkedList<T>()
  private readonly byLoss = { failing: new Ranking<T>(), limited: new Ranking<T>(), open: new Ranking<T>() }
  private readonly due = new Ranking<T>()
  private readonly judge: (item: T, now: number) => EvictionCost

  constructor(judge: (item: T, now: number) => EvictionCost) {
    this.judge = judge
  }

  /** Adds an item, or has one that is already here judged afresh. */
  add(item: T): void {
    this.remove(item)
    item.idlePlace = this.unjudged.append(item)
  }

  remove(item: T): void {
    const place = item.idlePlace
    item.idlePlace = undefined
    if (typeof place === "object") this.unjudged.remove(place)
    else if (place !== undefined) {
      this.byLoss[place].remove(item)
      this.due.remove(item)
    }
  }

  /** Removes the item whose eviction loses least. */
  take(now: number): { readonly item: T; readonly loss: Loss } | undefined {
    const next = () => this.due.first(now + EPSILON) ?? this.unjudged.first?.value
    for (let item = next(); item !== undefined; item = next()) {
      this.remove(item)
      const { loss, cost, until } = this.judge(item, now)
      if (loss === "rested") return { item, loss }
      item.idlePlace = loss
      this.byLoss[loss].add(item, cost)
      if (until !== Infinity) this.due.add(item, until)
    }
    for (const loss of ["failing", "limited", "open"] as const) {
      const item = this.byLoss[loss].first()
      if (item === undefined) continue
      this.remove(item)
      return { item, loss }
    }
    return undefined
  }
}
