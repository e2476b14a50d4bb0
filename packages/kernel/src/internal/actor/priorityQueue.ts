import { Priority } from "@seawall/core"

/** A bounded queue, by priority and then first in, first out. Urgent items go first, and do not count as capacity. */
export class PriorityQueue<A> {
  /** The number of items, not counting urgent ones. */
  size = 0
  private readonly capacity: number
  private readonly urgent = new Set<A>()
  /** One queue for each priority, highest first. A `Set` keeps its order, and can remove an item from the middle. */
  private readonly queues = Priority.levels.map(() => new Set<A>())

  constructor(capacity: number) {
    this.capacity = capacity
  }

  /** Adds an item. When full, returns the item that is dropped: the newest of a lower priority, or else this one. */
  offer(item: A, priority: Priority.Priority): A | undefined {
    const rank = Priority.levels.indexOf(priority)
    let shed: A | undefined
    if (this.size >= this.capacity) {
      shed = Array.from(this.queues.findLast((queue, index) => index > rank && queue.size > 0) ?? []).at(-1)
      if (shed === undefined) return item
      this.remove(shed)
    }
    const queue = this.queues[rank]
    if (queue === undefined) return item
    queue.add(item)
    this.size++
    return shed
  }

  offerUrgent(item: A): void {
    this.urgent.add(item)
  }

  remove(item: A): void {
    if (!this.urgent.delete(item) && this.queues.some((queue) => queue.delete(item))) this.size--
  }

  take(): A | undefined {
    const queue = this.urgent.size > 0 ? this.urgent : this.queues.find((items) => items.size > 0)
    const item = queue?.values().next().value
    if (item !== undefined) this.remove(item)
    return item
  }

  /** Removes and returns all items. The urgent ones stay unless `urgent` is true. */
  drain(options: { readonly urgent: boolean }): Array<A> {
    const queues = options.urgent ? [this.urgent, ...this.queues] : this.queues
    const items = queues.flatMap((queue) => Array.from(queue))
    for (const queue of queues) queue.clear()
    this.size = 0
    return items
  }
}
