/** Commits staged events, and coordinates the workers and clients that use one store within a process. */
import * as Effect from "effect/Effect"
import * as Semaphore from "effect/Semaphore"
import * as EventStore from "../../../EventStore.ts"
import type { AppendRefused, RunStoreError } from "../../../RunErrors.ts"
import * as SnapshotStore from "../../../SnapshotStore.ts"
import type { RunState } from "./runState.ts"
import { StoreHealth } from "./storeHealth.ts"

/** One lock for each run. A lock exists only while it is held or awaited. */
class RunLocks {
  private readonly locks = new Map<string, { readonly semaphore: Semaphore.Semaphore; refCount: number }>()

  withLock<A, E>(runId: string, effect: Effect.Effect<A, E>): Effect.Effect<A, E> {
    return Effect.acquireUseRelease(
      Effect.sync(() => {
        const lock = this.locks.get(runId) ?? { semaphore: Semaphore.makeUnsafe(1), refCount: 0 }
        if (lock.refCount++ === 0) this.locks.set(runId, lock)
        return lock
      }),
      ({ semaphore }) => semaphore.withPermit(effect),
      (lock) => Effect.sync(() => void (--lock.refCount === 0 && this.locks.delete(runId)))
    )
  }
}

/** `run` is the writer's own mutable copy, if the writer is in this process. */
type CommitListener = (record: EventStore.RunRecord, run: RunState | undefined) => void

/**
 * The bus's locks avoid refused appends, and its notifications avoid polling. Safety depends on neither: that comes from the
 * expected sequence number of each append.
 */
export class CommitBus {
  readonly health: StoreHealth = new StoreHealth()
  /** Held from reading a run to appending to it, so that a busy run and a flood of signals cannot starve each other. */
  readonly appendLocks: RunLocks = new RunLocks()
  /** Held while reporting to the sink, to keep entries in order. It is separate, so that a sink can signal its run. */
  readonly sinkLocks: RunLocks = new RunLocks()
  private readonly store: EventStore.Service
  private readonly listeners: Record<"kernel" | "run", Map<string, Set<CommitListener>>> = {
    kernel: new Map(),
    run: new Map()
  }

  constructor(store: EventStore.Service) {
    this.store = store
  }

  /** Appends a run's staged events, and notifies the listeners. */
  commit(run: RunState): Effect.Effect<void, AppendRefused | RunStoreError> {
    const append = run.takeAppend()
    if (append === undefined) return Effect.void
    const write = this.health.trackWrite(append, this.store.append(append))
    return Effect.uninterruptible(Effect.map(write, () => this.publish(append.run, run)))
  }

  /** Notifies the listeners of a run's current record. */
  publish(record: EventStore.RunRecord, run?: RunState): void {
    this.listeners.kernel.get(record.kernel)?.forEach((listener) => listener(record, run))
    this.listeners.run.get(record.id)?.forEach((listener) => listener(record, run))
  }

  /** Calls `listener` after each commit to a kernel's runs, or to one run, until the returned function is called. */
  listen(kind: "kernel" | "run", name: string, listener: CommitListener): () => void {
    const topics = this.listeners[kind]
    const listeners = topics.get(name) ?? new Set()
    topics.set(name, listeners.add(listener))
    return () => {
      listeners.delete(listener)
      if (listeners.size === 0) topics.delete(name)
    }
  }
}

const buses = new WeakMap<EventStore.Service, CommitBus>()

/**
 * Finds a store's bus by the store's identity. The bus cannot be a service, because users implement stores and provide
 * nothing else. Only public entry points call this; everything under them receives the bus in `Stores`.
 */
export const commitBusOf = (store: EventStore.Service): CommitBus => {
  const bus = buses.get(store) ?? new CommitBus(store)
  buses.set(store, bus)
  return bus
}

/** All that is needed to read and write runs. */
export interface Stores {
  readonly events: EventStore.Service
  readonly snapshots: SnapshotStore.Service
  readonly bus: CommitBus
}

export const currentStores: Effect.Effect<Stores, never, EventStore.EventStore | SnapshotStore.SnapshotStore> =
  Effect.zipWith(EventStore.EventStore, SnapshotStore.SnapshotStore, (events, snapshots) => ({
    events,
    snapshots,
    bus: commitBusOf(events)
  }))
