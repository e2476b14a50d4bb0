import { decodeSegment } from "./requestTarget.ts"

interface Node<A> {
  value: A | undefined
  readonly children: Map<string, Node<A>>
}

export interface Match<A> {
  readonly value: A
  /** What follows the route's prefix in the path, as it was sent. It starts with a slash. */
  readonly rest: string
}

/** The segments that a route's path matches. Repeated and trailing slashes make no difference. */
export const segmentsOf = (path: string): ReadonlyArray<string> => path.split("/").filter(Boolean).map(decodeSegment)

/** Finds the longest prefix of a path, on whole segments, in time that does not grow with the number of routes. */
export class RouteTable<A> {
  private readonly root: Node<A> = { value: undefined, children: new Map() }

  add(path: string, value: A): void {
    let node = this.root
    for (const segment of segmentsOf(path)) {
      const child = node.children.get(segment) ?? { value: undefined, children: new Map() }
      node.children.set(segment, child)
      node = child
    }
    node.value = value
  }

  match(path: string): Match<A> | undefined {
    let node: Node<A> | undefined = this.root
    let value = node.value
    let matchedTo = 0
    for (let slash = 0; slash < path.length && node !== undefined && node.children.size > 0;) {
      const next = path.indexOf("/", slash + 1)
      const end = next < 0 ? path.length : next
      if (end > slash + 1) {
        node = node.children.get(decodeSegment(path.slice(slash + 1, end)))
        if (node?.value !== undefined) {
          value = node.value
          matchedTo = end
        }
      }
      slash = end
    }
    return value === undefined ? undefined : { value, rest: path.slice(matchedTo) || "/" }
  }
}
