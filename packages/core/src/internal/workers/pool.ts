import type { Death } from "./errors.ts"
import { type SupervisorContext, ThreadSupervisor } from "./threadSupervisor.ts"

/** The order in which free slots are given jobs. They are retired in the opposite order. */
const fitness = (slot: ThreadSupervisor): number => {
  if (slot.serving) return 3
  if (slot.outage === undefined) return 2
  return slot.thread === undefined ? 0 : 1
}

/** The slots of an executor. Its gate admits no more calls than there are slots, so each finds one free. */
export class Pool {
  closed = false
  private readonly host: SupervisorContext
  private readonly slots = new Set<ThreadSupervisor>()
  /** Slots that have left the pool, until their threads have stopped. */
  private readonly leaving = new Set<ThreadSupervisor>()
  private readonly watchers = new Set<() => void>()

  constructor(host: SupervisorContext) {
    this.host = host
  }

  /** Threads that have loaded and not ended. */
  get threads(): number {
    return [...this.slots, ...this.leaving].filter((slot) => slot.loaded).length
  }

  /**
   * How many calls to admit. A slot in an outage would fail the whole queue while the others work, so it is left out.
   * When all are out, calls are let in to learn why.
   */
  get capacity(): number {
    const { size } = this.host.settings()
    return Math.min(size, [...this.slots].filter((slot) => slot.outage === undefined).length || size)
  }

  get ready(): boolean {
    return [...this.slots].every((slot) => slot.serving)
  }

  /** The failure of a slot that is waiting to start again, if there is one. */
  get paused(): { readonly death: Death; readonly until: number } | undefined {
    return [...this.slots].find((slot) => slot.thread === undefined)?.outage
  }

  get stopped(): boolean {
    return this.closed && this.leaving.size === 0
  }

  /** Calls `watcher` whenever a thread loads or ends, until the returned function is called. */
  watch(watcher: () => void): () => void {
    this.watchers.add(watcher)
    return () => this.watchers.delete(watcher)
  }

  /** The best free slot. There is none once the pool has closed. */
  pick(): ThreadSupervisor | undefined {
    let best: ThreadSupervisor | undefined
    for (const slot of this.slots) {
      if (slot.job !== undefined) continue
      if (slot.serving) return slot
      if (best === undefined || fitness(slot) > fitness(best)) best = slot
    }
    return best
  }

  /** Grows or shrinks to `size`, but keeps a slot for each of the `admitted` calls. */
  fit(admitted: number): void {
    const target = Math.max(this.host.settings().size, admitted)
    if (this.closed || this.slots.size === target) return
    while (this.slots.size < target) this.slots.add(new ThreadSupervisor(this.host, () => this.changed()))
    const free = [...this.slots].filter((slot) => slot.job === undefined).sort((a, b) => fitness(a) - fitness(b))
    this.retire(free.slice(0, this.slots.size - target))
  }

  close(): void {
    this.closed = true
    this.retire([...this.slots])
  }

  private retire(slots: ReadonlyArray<ThreadSupervisor>): void {
    // All leave before any is closed, because closing one can resume a caller who then looks for another.
    for (const slot of slots) {
      this.slots.delete(slot)
      this.leaving.add(slot)
    }
    for (const slot of slots) slot.close()
    this.changed()
  }

  private changed(): void {
    for (const slot of this.leaving) if (slot.thread === undefined) this.leaving.delete(slot)
    for (const watcher of Array.from(this.watchers)) watcher()
  }
}
