export interface ListNode<A> {
  readonly value: A
  previous: ListNode<A> | undefined
  next: ListNode<A> | undefined
}

/** A first-in-first-out list from which any entry can leave in constant time. */
export class LinkedList<A> {
  first: ListNode<A> | undefined = undefined
  last: ListNode<A> | undefined = undefined
  size = 0

  append(value: A): ListNode<A> {
    return this.attach({ value, previous: undefined, next: undefined })
  }

  /** Moves a link, which must be in this list, to the end. Unlike removing and appending, it leaves no garbage. */
  moveLast(link: ListNode<A>): void {
    if (link === this.last) return
    this.remove(link)
    this.attach(link)
  }

  /** Removes a link, which must be in this list. */
  remove(link: ListNode<A>): void {
    if (link.previous === undefined) this.first = link.next
    else link.previous.next = link.next
    if (link.next === undefined) this.last = link.previous
    else link.next.previous = link.previous
    link.previous = link.next = undefined
    this.size--
  }

  private attach(link: ListNode<A>): ListNode<A> {
    link.previous = this.last
    if (this.last === undefined) this.first = link
    else this.last.next = link
    this.last = link
    this.size++
    return link
  }
}
