interface Entry {
  readonly route: string
  /** The requests that are committing it now. */
  holders: number
  /** Whether it has been committed, by this process or another. */
  stored: boolean
  /** Whether it was seen to end while it was held. */
  ended: boolean
}

/** The runs that take up each route's backlog: those that wait for delivery, and those that are being committed. */
export class BacklogCounter {
  private readonly entries = new Map<string, Entry>()
  private readonly sizes = new Map<string, number>()

  get size(): number {
    return this.entries.size
  }

  /** How many each route has, for those that have any. */
  get byRoute(): ReadonlyMap<string, number> {
    return this.sizes
  }

  has(id: string): boolean {
    return this.entries.has(id)
  }

  /** The runs that are believed to be in the store, and waiting. */
  waiting(): ReadonlyArray<string> {
    return [...this.entries].flatMap(([id, { holders }]) => (holders === 0 ? [id] : []))
  }

  /** Whether a run has a place, or could take one. */
  admits(id: string, route: string, limit: number): boolean {
    return this.has(id) || (this.sizes.get(route) ?? 0) < limit
  }

  /** Takes a place for a run, until `settle`. Requests for one run share a place. */
  reserve(id: string, route: string, limit: number): boolean {
    if (!this.admits(id, route, limit)) return false
    this.entry(id, route).holders++
    return true
  }

  settle(id: string, stored: boolean): void {
    const entry = this.entries.get(id)
    if (entry === undefined) return
    entry.holders--
    entry.stored ||= stored
    this.dropIfOver(id, entry)
  }

  /** Counts a run that was found waiting in the store, whatever the limit. */
  add(id: string, route: string): void {
    this.entry(id, route).stored = true
  }

  /** Stops counting a run that is no longer waiting. */
  remove(id: string): void {
    const entry = this.entries.get(id)
    if (entry === undefined) return
    entry.ended = true
    this.dropIfOver(id, entry)
  }

  private entry(id: string, route: string): Entry {
    const known = this.entries.get(id)
    if (known !== undefined) return known
    const entry = { route, holders: 0, stored: false, ended: false }
    this.entries.set(id, entry)
    this.resize(route, 1)
    return entry
  }

  private dropIfOver(id: string, { route, holders, stored, ended }: Entry): void {
    if (holders > 0 || (stored && !ended)) return
    this.entries.delete(id)
    this.resize(route, -1)
  }

  private resize(route: string, change: number): void {
    const size = (this.sizes.get(route) ?? 0) + change
    if (size === 0) this.sizes.delete(route)
    else this.sizes.set(route, size)
  }
}
