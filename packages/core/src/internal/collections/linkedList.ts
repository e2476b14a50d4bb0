export interface Link<A> {
  readonly value: A
  previous: Link<A> | undefined
  next: Link<A> | undefined
}

/** A first-in-first-out list from which any entry can leave in constant time. */
export class LinkedList<A> {
  first: Link<A> | undefined = undefined
  last: Link<A> | undefined = undefined
  size = 0

  append(value: A): Link<A> {
    return this.attach({ value, previous: undefined, next: undefined })
  }

  /** Moves a link, which must be in this list, to the end. Unlike removing and appending, it leaves no garbage. */
  moveLast(link: Link<A>): void {
    if (link === this.last) return
    this.remove(link)
    this.attach(link)
  }

  /** Removes a link, which must be in this list. */
  remove(link: Link<A>): void {
    if (link.previous === undefined) this.first = link.next
    else link.previous.next = link.next
    if (link.next === undefined) this.last = link.previous
    else link.next.previous = link.previous
    link.previous = link.next = undefined
    this.size--
  }

  private attach(link: Link<A>): Link<A> {
    link.previous = this.last
    if (this.last === undefined) this.first = link
    else this.last.next = link
    this.last = link
    this.size++
    return link
  }
}
