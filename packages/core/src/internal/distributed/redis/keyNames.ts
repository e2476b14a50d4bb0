/** The names of keys in Redis. Releases run side by side on them, so a change of name or format needs a new version. */
const VERSION = "v1"

/** Leaves no colon in a name, so that no name and key can pass for another pair. */
const escape = (name: string): string => name.replaceAll("%", "%25").replaceAll(":", "%3A")

export class KeyNames {
  private readonly start: string

  constructor(prefix = "seawall") {
    this.start = `${prefix}:${VERSION}`
  }

  /** Every live node. */
  get nodes(): string {
    return `${this.start}:nodes`
  }

  /** The live nodes that have a policy of this name. */
  group(kind: "limiters" | "breakers", name: string): string {
    return `${this.start}:${kind}:${escape(name)}`
  }

  /** A limiter's permits. */
  rate(name: string, key: string | undefined): string {
    return `${this.start}:rate:${escape(name)}${key === undefined ? "" : `:${key}`}`
  }
}
