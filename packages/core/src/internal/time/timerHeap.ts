export interface Timer {
  at: number
  /** Breaks ties, so that timers due together fire in the order they were set. */
  readonly order: number
  readonly fire: () => void
  /** The timer's index in the heap, or -1 once it has been removed. */
  index: number
  /** Whether the timer, when it is late, fires without first waiting for pending reads. */
  skipsReadDelay: boolean
}

const before = (a: Timer, b: Timer): boolean => a.at < b.at || (a.at === b.at && a.order < b.order)

/** A binary min-heap of timers, from which any timer can be removed in logarithmic time. */
export class TimerHeap {
  private readonly items: Array<Timer> = []
  private added = 0

  get first(): Timer | undefined {
    return this.items[0]
  }

  add(at: number, fire: () => void): Timer {
    const timer: Timer = { at, order: this.added++, fire, index: this.items.length, skipsReadDelay: false }
    this.items.push(timer)
    this.sift(timer, timer.index)
    return timer
  }

  /** Adds a removed timer again, for a later time. */
  reinsert(timer: Timer, at: number): void {
    timer.at = at
    timer.index = this.items.push(timer) - 1
    this.sift(timer, timer.index)
  }

  remove(timer: Timer): void {
    const index = timer.index
    if (index < 0) return
    timer.index = -1
    const last = this.items.pop()
    if (last !== undefined && last !== timer) this.sift(last, index)
  }

  /** Moves `timer` up or down from the hole at `index` to where it belongs. */
  private sift(timer: Timer, index: number): void {
    const items = this.items
    while (index > 0) {
      const parent = items[(index - 1) >> 1]
      if (parent === undefined || !before(timer, parent)) break
      index = this.moveTo(parent, index)
    }
    for (let left = 2 * index + 1; left < items.length; left = 2 * index + 1) {
      const a = items[left]
      const b = left + 1 < items.length ? items[left + 1] : undefined
      const child = a !== undefined && b !== undefined && before(b, a) ? b : a
      if (child === undefined || !before(child, timer)) break
      index = this.moveTo(child, index)
    }
    this.moveTo(timer, index)
  }

  /** Puts `timer` at `index`, and returns its previous index. */
  private moveTo(timer: Timer, index: number): number {
    const left = timer.index
    this.items[index] = timer
    timer.index = index
    return left
  }
}
