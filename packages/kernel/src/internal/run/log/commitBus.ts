import * as Effect from "effect/Effect"
import * as Semaphore from "effect/Semaphore"
import type { AppendRefused, RunStoreError } from "../../../RunErrors.ts"
import type { EventStoreService, RunRecord } from "../../eventStore/types.ts"
import type { RunState } from "./runState.ts"
import { StoreHealth } from "./storeHealth.ts"

/** `run` is the writer's own copy, if it is in this process. It changes again if the writer goes on. */
type Listener = (record: RunRecord, run: RunState | undefined) => void

/**
 * What the users of one store in this process know of each other. It saves conflicts and polling, and nothing depends
 * on it for safety: the expected sequence number does that.
 */
export class CommitBus {
  readonly health: StoreHealth = new StoreHealth()
  private readonly store: EventStoreService
  private readonly locks = new Map<string, { readonly semaphore: Semaphore.Semaphore; users: number }>()
  private readonly listeners = { kernel: new Map<string, Set<Listener>>(), run: new Map<string, Set<Listener>>() }

  constructor(store: EventStoreService) {
    this.store = store
  }

  /** Runs one read-and-append at a time for a run, so that neither a busy run nor a flood of signals starves the other. */
  withRunLock<A, E>(runId: string, effect: Effect.Effect<A, E>): Effect.Effect<A, E> {
    return Effect.acquireUseRelease(
      Effect.sync(() => {
        const lock = this.locks.get(runId) ?? { semaphore: Semaphore.makeUnsafe(1), users: 0 }
        if (lock.users++ === 0) this.locks.set(runId, lock)
        return lock
      }),
      ({ semaphore }) => semaphore.withPermit(effect),
      (lock) => Effect.sync(() => void (--lock.users === 0 && this.locks.delete(runId)))
    )
  }

  /** Appends what a run has staged, and tells those who listen. */
  commit(run: RunState): Effect.Effect<void, AppendRefused | RunStoreError> {
    const append = run.takeAppend()
    if (append === undefined) return Effect.void
    const write = this.health.writing(append, this.store.append(append))
    return Effect.uninterruptible(Effect.map(write, () => this.publish(append.run, run)))
  }

  /** Tells those who listen how a run now stands. */
  publish(record: RunRecord, run?: RunState): void {
    this.listeners.kernel.get(record.kernel)?.forEach((listener) => listener(record, run))
    this.listeners.run.get(record.id)?.forEach((listener) => listener(record, run))
  }

  /** Calls `listener` after each commit to a kernel's runs, or to one run, until the returned function is called. */
  listen(kind: "kernel" | "run", name: string, listener: Listener): () => void {
    const topics = this.listeners[kind]
    const listeners = topics.get(name) ?? new Set()
    topics.set(name, listeners.add(listener))
    return () => {
      listeners.delete(listener)
      if (listeners.size === 0) topics.delete(name)
    }
  }
}

const byStore = new WeakMap<EventStoreService, CommitBus>()

export const commitBusOf = (store: EventStoreService): CommitBus => {
  const local = byStore.get(store) ?? new CommitBus(store)
  byStore.set(store, local)
  return local
}
