import { Priority } from "@seawall/core"

/** A bounded queue: by priority, and first in, first out within a priority. Urgent items go first and take no place. */
export class PriorityQueue<A> {
  /** Items that have a place. */
  size = 0
  private readonly capacity: number
  private readonly urgent = new Set<A>()
  /** Highest priority first. A set keeps its order, and lets an item leave from the middle. */
  private readonly queues = Priority.levels.map(() => new Set<A>())

  constructor(capacity: number) {
    this.capacity = capacity
  }

  /** Adds an item, and gives whichever one is left without a place: itself, or the newest of the lowest priority. */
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

  /** Takes every item that has a place, and the urgent ones too if asked. */
  drain(options: { readonly urgent: boolean }): Array<A> {
    const queues = options.urgent ? [this.urgent, ...this.queues] : this.queues
    const items = queues.flatMap((queue) => Array.from(queue))
    for (const queue of queues) queue.clear()
    this.size = 0
    return items
  }
}
