/** Distinct items in order, found by binary search. */
export class SortedSet<A> {
  private readonly items: Array<A> = []
  private readonly compare: (a: A, b: A) => number

  constructor(compare: (a: A, b: A) => number) {
    this.compare = compare
  }

  add(item: A): void {
    this.items.splice(this.countUpTo(item), 0, item)
  }

  /** Removes an item, which must be there. */
  remove(item: A): void {
    this.items.splice(this.countUpTo(item) - 1, 1)
  }

  /** Up to `limit` items, from the first that sorts after `item`, which need not be there. */
  after(item: A | undefined, limit: number): Array<A> {
    const start = item === undefined ? 0 : this.countUpTo(item)
    return this.items.slice(start, start + limit)
  }

  private countUpTo(item: A): number {
    let [low, high] = [0, this.items.length]
    while (low < high) {
      const middle = (low + high) >>> 1
      if (this.compare(this.items[middle]!, item) <= 0) low = middle + 1
      else high = middle
    }
    return low
  }
}
