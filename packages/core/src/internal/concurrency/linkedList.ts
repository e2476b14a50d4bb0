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
    const link: Link<A> = { value, previous: this.last, next: undefined }
    if (this.last === undefined) this.first = link
    else this.last.next = link
    this.last = link
    this.size++
    return link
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
}
