export interface ListNode<A> {
  readonly value: A
  previous: ListNode<A> | undefined
  next: ListNode<A> | undefined
}

/** A first-in-first-out list from which any node can be removed in constant time. */
export class LinkedList<A> {
  first: ListNode<A> | undefined = undefined
  last: ListNode<A> | undefined = undefined
  size = 0

  append(value: A): ListNode<A> {
    return this.attach({ value, previous: undefined, next: undefined })
  }

  /** Moves a node, which must be in this list, to the end. Unlike removing and appending, this allocates nothing. */
  moveLast(node: ListNode<A>): void {
    if (node === this.last) return
    this.remove(node)
    this.attach(node)
  }

  /** Removes a node, which must be in this list. */
  remove(node: ListNode<A>): void {
    if (node.previous === undefined) this.first = node.next
    else node.previous.next = node.next
    if (node.next === undefined) this.last = node.previous
    else node.next.previous = node.previous
    node.previous = node.next = undefined
    this.size--
  }

  private attach(node: ListNode<A>): ListNode<A> {
    node.previous = this.last
    if (this.last === undefined) this.first = node
    else this.last.next = node
    this.last = node
    this.size++
    return node
  }
}
