/** Matches requests to routes by host, path and method. */
import type { RouteConfig } from "../../GatewayConfig.ts"
import { decodeSegment, hostNameOf } from "./requestTarget.ts"

export type RoutePattern = Pick<RouteConfig, "host" | "methods" | "path">

interface TrieNode<A> {
  /** The route at this node for every method that has none of its own. */
  any: A | undefined
  readonly byMethod: Map<string, A>
  readonly children: Map<string, TrieNode<A>>
}

export interface RouteMatch<A> {
  readonly value: A
  /** What follows the route's prefix in the path, as it was sent. It starts with a slash. */
  readonly rest: string
}

/** The segments that a route's path matches. Repeated and trailing slashes make no difference. */
export const segmentsOf = (path: string): ReadonlyArray<string> => path.split("/").filter(Boolean).map(decodeSegment)

/** The hosts of a pattern as they are compared, or none if it is for every host. */
export const hostsOf = ({ host = [] }: RoutePattern): ReadonlyArray<string> => [host].flat().map(hostNameOf)

const emptyNode = <A>(): TrieNode<A> => ({ any: undefined, byMethod: new Map(), children: new Map() })

const childOf = <A>(nodes: Map<string, TrieNode<A>>, key: string): TrieNode<A> => {
  const child = nodes.get(key) ?? emptyNode<A>()
  nodes.set(key, child)
  return child
}

/** Calls `onNode` for each node on a path, from the root down, with the length of the prefix that leads to it. */
const walk = <A>(root: TrieNode<A>, path: string, onNode: (node: TrieNode<A>, end: number) => void): void => {
  let node: TrieNode<A> | undefined = root
  onNode(root, 0)
  for (let slash = 0; slash < path.length && node.children.size > 0;) {
    const next = path.indexOf("/", slash + 1)
    const end = next < 0 ? path.length : next
    if (end > slash + 1) {
      node = node.children.get(decodeSegment(path.slice(slash + 1, end)))
      if (node === undefined) return
      onNode(node, end)
    }
    slash = end
  }
}

/**
 * Finds the route for a request, in time that does not grow with the number of routes. Of those that cover it, the most
 * exact host wins, then the longest path, on whole segments, and then the one that names the method.
 */
export class RouteTable<A> {
  private readonly anyHost: ReadonlyArray<TrieNode<A>> = [emptyNode()]
  /** By name, and for a wildcard by its suffix, with the dot. */
  private readonly names = new Map<string, TrieNode<A>>()
  private readonly suffixes = new Map<string, TrieNode<A>>()

  add(pattern: RoutePattern, value: A): void {
    const roots = hostsOf(pattern).map((host) =>
      host.startsWith("*") ? childOf(this.suffixes, host.slice(1)) : childOf(this.names, host)
    )
    for (const root of roots.length > 0 ? roots : this.anyHost) {
      const node = segmentsOf(pattern.path).reduce((parent, segment) => childOf(parent.children, segment), root)
      if (pattern.methods === undefined) node.any = value
      else for (const method of pattern.methods) node.byMethod.set(method, value)
    }
  }

  match(authority: string, method: string, path: string): RouteMatch<A> | undefined {
    let value: A | undefined
    let matchedTo = 0
    const consider = ({ byMethod, any }: TrieNode<A>, end: number): void => {
      const found = byMethod.get(method) ?? (method === "HEAD" ? byMethod.get("GET") : undefined) ?? any
      if (found === undefined) return
      value = found
      matchedTo = end
    }
    for (const root of this.rootsFor(authority)) {
      walk(root, path, consider)
      if (value !== undefined) return { value, rest: path.slice(matchedTo) || "/" }
    }
    return undefined
  }

  /** The methods that routes name for a host and path. */
  methodsFor(authority: string, path: string): ReadonlyArray<string> {
    const methods = new Set<string>()
    for (const root of this.rootsFor(authority)) {
      walk(root, path, ({ byMethod }) => byMethod.forEach((_, method) => methods.add(method)))
    }
    if (methods.has("GET")) methods.add("HEAD")
    return [...methods].sort()
  }

  /** The trees for a host, most exact first. */
  private rootsFor(authority: string): ReadonlyArray<TrieNode<A>> {
    if (this.names.size === 0 && this.suffixes.size === 0) return this.anyHost
    const host = hostNameOf(authority)
    const roots = [this.names.get(host)]
    for (let dot = host.indexOf(".", 1); dot > 0; dot = host.indexOf(".", dot + 1)) {
      roots.push(this.suffixes.get(host.slice(dot)))
    }
    return [...roots.filter((root) => root !== undefined), ...this.anyHost]
  }
}
