import { constVoid } from "effect/Function"
import { type ListNode, LinkedList } from "../collections/linkedList.ts"
import { type Timer, TimerHeap } from "../time/timerHeap.ts"
import { EPSILON } from "../time/timers.ts"
import type { EvictionLoss, EvictionCost } from "./evictionCost.ts"

/** Items by a number, lowest first and then in the order that they came. */
class RankedSet<T> {
  private readonly heap = new TimerHeap()
  private readonly nodes = new Map<T, Timer>()
  private readonly items = new Map<Timer, T>()

  add(item: T, rank: number): void {
    const node = this.heap.add(rank, constVoid)
    this.nodes.set(item, node)
    this.items.set(node, item)
  }

  remove(item: T): void {
    const node = this.nodes.get(item)
    if (node === undefined) return
    this.heap.remove(node)
    this.nodes.delete(item)
    this.items.delete(node)
  }

  /** The first item, unless its rank is above `limit`. */
  first(limit = Infinity): T | undefined {
    const node = this.heap.first
    return node !== undefined && node.at <= limit ? this.items.get(node) : undefined
  }
}

/** An item that keeps its own place among the idle. */
export interface IdleEntry<T> {
  idlePosition: ListNode<T> | Exclude<EvictionLoss, "rested"> | undefined
}

/**
 * The idle stacks, and which of them to evict. Going idle costs one list entry. A stack is judged only when room is
 * needed, and not again until it has been used or its standing can have changed, so no eviction has to visit every key.
 */
export class IdleStacks<T extends IdleEntry<T>> {
  /** Longest idle first. */
  private readonly unassessed = new LinkedList<T>()
  private readonly byLoss = { failing: new RankedSet<T>(), limited: new RankedSet<T>(), open: new RankedSet<T>() }
  private readonly byReassessAt = new RankedSet<T>()
  private readonly assess: (item: T, now: number) => EvictionCost

  constructor(assess: (item: T, now: number) => EvictionCost) {
    this.assess = assess
  }

  /** Adds an item, or has one that is already here judged afresh. */
  add(item: T): void {
    this.remove(item)
    item.idlePosition = this.unassessed.append(item)
  }

  remove(item: T): void {
    const position = item.idlePosition
    item.idlePosition = undefined
    if (typeof position === "object") this.unassessed.remove(position)
    else if (position !== undefined) {
      this.byLoss[position].remove(item)
      this.byReassessAt.remove(item)
    }
  }

  /** Removes the item whose eviction loses least. */
  take(now: number): { readonly item: T; readonly loss: EvictionLoss } | undefined {
    const next = () => this.byReassessAt.first(now + EPSILON) ?? this.unassessed.first?.value
    for (let item = next(); item !== undefined; item = next()) {
      this.remove(item)
      const { loss, cost, reassessAt } = this.assess(item, now)
      if (loss === "rested") return { item, loss }
      item.idlePosition = loss
      this.byLoss[loss].add(item, cost)
      if (reassessAt !== Infinity) this.byReassessAt.add(item, reassessAt)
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
