/** The threads of an executor: picks one for each job, and grows and shrinks with the settings. */
import * as Effect from "effect/Effect"
import type { ThreadDeath } from "./protocol.ts"
import { type SupervisorContext, ThreadSupervisor } from "./threadSupervisor.ts"

/** Higher is better: free supervisors get jobs in descending order, and are retired in ascending order. */
const preference = (supervisor: ThreadSupervisor): number => {
  if (supervisor.serving) return 3
  if (supervisor.outage === undefined) return 2
  return supervisor.thread === undefined ? 0 : 1
}

/** The executor admits no more calls than there are supervisors, so each call finds a free one. */
export class ThreadPool {
  closed = false
  /** Called whenever a thread loads or ends. */
  readonly watchers = new Set<() => void>()
  private readonly context: SupervisorContext
  private readonly active = new Set<ThreadSupervisor>()
  /** Supervisors that have left the pool, and whose threads have not yet stopped. */
  private readonly retiring = new Set<ThreadSupervisor>()

  constructor(context: SupervisorContext) {
    this.context = context
  }

  /** Threads that have loaded and not ended. */
  get threads(): number {
    return [...this.active, ...this.retiring].filter((supervisor) => supervisor.loaded).length
  }

  /**
   * How many calls to admit. A supervisor in an outage is not counted, because it would fail the whole queue while the
   * others work. If all are in an outage, calls are admitted so that they fail with the reason.
   */
  get capacity(): number {
    const { size } = this.context.settings()
    return Math.min(size, [...this.active].filter((supervisor) => supervisor.outage === undefined).length || size)
  }

  get ready(): boolean {
    return [...this.active].every((supervisor) => supervisor.serving)
  }

  /** The outage of a supervisor that is waiting to restart its thread, if there is one. */
  get pendingRestart(): { readonly death: ThreadDeath; readonly until: number } | undefined {
    return [...this.active].find((supervisor) => supervisor.thread === undefined)?.outage
  }

  get stopped(): boolean {
    return this.closed && this.retiring.size === 0
  }

  /** Calls `outcome` now and whenever a thread loads or ends, until it returns an effect, and then runs that effect. */
  waitFor<E>(outcome: () => Effect.Effect<void, E> | undefined): Effect.Effect<void, E> {
    return Effect.callback((resume) => {
      const check = (): void => {
        const effect = outcome()
        if (effect === undefined) return
        this.watchers.delete(check)
        resume(effect)
      }
      this.watchers.add(check)
      check()
      return Effect.sync(() => this.watchers.delete(check))
    })
  }

  /** The best free supervisor. There is none once the pool has closed. */
  pick(): ThreadSupervisor | undefined {
    let best: ThreadSupervisor | undefined
    for (const supervisor of this.active) {
      if (supervisor.job !== undefined) continue
      if (supervisor.serving) return supervisor
      if (best === undefined || preference(supervisor) > preference(best)) best = supervisor
    }
    return best
  }

  /** Grows or shrinks to `size`, but keeps a supervisor for each of the `admitted` calls. */
  resize(admitted: number): void {
    const target = Math.max(this.context.settings().size, admitted)
    if (this.closed || this.active.size === target) return
    while (this.active.size < target) this.active.add(new ThreadSupervisor(this.context, () => this.changed()))
    const free = [...this.active].filter(({ job }) => job === undefined).sort((a, b) => preference(a) - preference(b))
    this.retire(free.slice(0, this.active.size - target))
  }

  close(): void {
    this.closed = true
    this.retire([...this.active])
  }

  private retire(supervisors: ReadonlyArray<ThreadSupervisor>): void {
    // Remove all before closing any, because closing one can resume a caller, which then picks another.
    for (const supervisor of supervisors) {
      this.active.delete(supervisor)
      this.retiring.add(supervisor)
    }
    for (const supervisor of supervisors) supervisor.close()
    this.changed()
  }

  private changed(): void {
    for (const supervisor of this.retiring) if (supervisor.thread === undefined) this.retiring.delete(supervisor)
    for (const watcher of Array.from(this.watchers)) watcher()
  }
}
