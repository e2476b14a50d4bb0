interface BacklogEntry {
  readonly route: string
  /** How many requests are committing the run now. */
  reservations: number
  /** Whether the run has been committed, by this process or another. */
  committed: boolean
  /** Whether the run has finished. The entry stays until its reservations are released. */
  finished: boolean
}

/** Counts each route's backlog: the runs that wait for delivery, and those that are being committed. */
export class BacklogCounter {
  private readonly entries = new Map<string, BacklogEntry>()
  private readonly sizes = new Map<string, number>()
  /** The size of each backlog that is not empty. */
  readonly byRoute: ReadonlyMap<string, number> = this.sizes

  get size(): number {
    return this.entries.size
  }

  has(id: string): boolean {
    return this.entries.has(id)
  }

  /** The runs that are believed to be waiting in the store. */
  waiting(): ReadonlyArray<string> {
    return [...this.entries].flatMap(([id, { reservations }]) => (reservations === 0 ? [id] : []))
  }

  /** Whether a run is already counted, or its route is under the limit. */
  admits(id: string, route: string, limit: number): boolean {
    return this.has(id) || (this.sizes.get(route) ?? 0) < limit
  }

  /** Counts a run that is about to be committed, if the limit admits it. Concurrent requests for one run count once. */
  reserve(id: string, route: string, limit: number): boolean {
    if (!this.admits(id, route, limit)) return false
    this.entryFor(id, route).reservations++
    return true
  }

  /** Ends a reservation. The run stays counted if it was committed. */
  release(id: string, committed: boolean): void {
    const entry = this.entries.get(id)
    if (entry === undefined) return
    entry.reservations--
    entry.committed ||= committed
    this.deleteIfDone(id, entry)
  }

  /** Counts a run that was found waiting in the store, even over the limit. */
  add(id: string, route: string): void {
    this.entryFor(id, route).committed = true
  }

  /** Stops counting a run that is no longer waiting. */
  remove(id: string): void {
    const entry = this.entries.get(id)
    if (entry === undefined) return
    entry.finished = true
    this.deleteIfDone(id, entry)
  }

  private entryFor(id: string, route: string): BacklogEntry {
    const existing = this.entries.get(id)
    if (existing !== undefined) return existing
    const entry = { route, reservations: 0, committed: false, finished: false }
    this.entries.set(id, entry)
    this.resize(route, 1)
    return entry
  }

  private deleteIfDone(id: string, { route, reservations, committed, finished }: BacklogEntry): void {
    if (reservations > 0 || (committed && !finished)) return
    this.entries.delete(id)
    this.resize(route, -1)
  }

  private resize(route: string, change: number): void {
    const size = (this.sizes.get(route) ?? 0) + change
    if (size === 0) this.sizes.delete(route)
    else this.sizes.set(route, size)
  }
}
