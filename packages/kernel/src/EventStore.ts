/**
 * The service that stores the logs of durable runs. `@seawall/kernel/sqlite` and `@seawall/kernel/postgres` implement it.
 *
 * **Example**
 *
 * ```ts
 * import { EventStore } from "@seawall/kernel"
 * import { Console, Effect } from "effect"
 *
 * const showBlockedOrders = Effect.gen(function* () {
 *   const store = yield* EventStore.EventStore
 *   const page = yield* store.list({ kernel: "order", status: "blocked", limit: 20 })
 *   for (const run of page.runs) yield* Console.log(run.id, new Date(run.updatedAt))
 * })
 * ```
 */
import * as Context from "effect/Context"
import type * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Option from "effect/Option"
import { makeMemoryEventStore } from "./internal/eventStore/memory.ts"
import type { AppendRefused, RunStoreError } from "./RunErrors.ts"

/** One event of a run's log. A store returns every field exactly as it was appended. */
export interface StoredEvent {
  /** The event's position in the log, from 1, with no gaps. */
  readonly seq: number
  /** Whole milliseconds since the Unix epoch. */
  readonly time: number
  readonly type: string
  /** JSON text. */
  readonly data: string
  /** The SHA-256 of this event and the previous event's hash, as 64 lower-case hex digits. */
  readonly hash: string
}

/** A run's status, as it is stored and listed. */
export type RunStatusName = "running" | "blocked" | "completed" | "failed" | "cancelled"

/** A summary of a run, which saves reading its log. It is derived from the log, and written with each append. */
export interface RunRecord {
  readonly id: string
  readonly kernel: string
  readonly version: number
  readonly status: RunStatusName
  /** Whether the run can never continue. A run that failed recoverably is not finished. */
  readonly finished: boolean
  /** The sequence number and the hash of the run's last event. */
  readonly seq: number
  readonly hash: string
  readonly createdAt: number
  readonly updatedAt: number
  /** When a worker should next load the run, or `undefined` if only a request, such as a signal, can wake it. */
  readonly wakeAt: number | undefined
}

/** Events to add to one run, atomically. */
export interface Append {
  /** The sequence number of the last event that the writer has seen, or 0 for a new run. */
  readonly expected: number
  /** That event's hash. A store that can lose events in a failover must refuse the append if its own hash differs. */
  readonly expectedHash?: string | undefined
  /** At least one event, numbered from `expected + 1`. */
  readonly events: ReadonlyArray<StoredEvent>
  /** The run's record after these events. */
  readonly run: RunRecord
}

/** Which runs to list. Default: those of every kernel and status. */
export interface ListQuery {
  readonly kernel?: string | undefined
  readonly status?: RunStatusName | undefined
  /** The `next` of the previous page. */
  readonly cursor?: string | undefined
  /** The size of the page, from 1 to 1,000. Default: 100. */
  readonly limit?: number | undefined
}

/** One page of a listing. */
export interface RunPage {
  /** The most recently started run comes first. */
  readonly runs: ReadonlyArray<RunRecord>
  /** The cursor of the next page, if there is one. */
  readonly next: string | undefined
}

/** A run, and the time at which it next has work. */
export interface DueRun {
  readonly id: string
  readonly wakeAt: number
}

/** What an event store implements. */
export interface Service {
  /**
   * Adds all of the events or none, and returns only once they would survive a crash. Fails with `AppendRefused` unless
   * the run's last event is `expected`. An append is uninterruptible, so its caller always learns the outcome.
   */
  readonly append: (append: Append) => Effect.Effect<void, AppendRefused | RunStoreError>
  /** Returns up to `limit` of a run's events that follow sequence number `after`, in order. */
  readonly read: (
    runId: string,
    after: number,
    limit: number
  ) => Effect.Effect<ReadonlyArray<StoredEvent>, RunStoreError>
  readonly get: (runId: string) => Effect.Effect<Option.Option<RunRecord>, RunStoreError>
  /** Like `get` for up to 1,000 runs, in any order, omitting unknown ids. Without it, a worker calls `get` for each. */
  readonly getMany?:
    | ((runIds: ReadonlyArray<string>) => Effect.Effect<ReadonlyArray<RunRecord>, RunStoreError>)
    | undefined
  /**
   * Waits until a run's events up to `seq`, which the caller has read, are as durable as an acknowledged append. Returns
   * false if the store has no such event with that hash, as after a failover. Only a store whose reads can show an
   * append before it is durable needs this.
   */
  readonly confirm?:
    | ((run: Pick<RunRecord, "id" | "seq" | "hash">) => Effect.Effect<boolean, RunStoreError>)
    | undefined
  readonly list: (query?: ListQuery) => Effect.Effect<RunPage, RunStoreError>
  /** Returns up to `limit` of a kernel's runs that have a `wakeAt`, past or future, earliest first. `after` is a cursor. */
  readonly due: (kernel: string, limit: number, after?: DueRun) => Effect.Effect<ReadonlyArray<DueRun>, RunStoreError>
  /** Deletes up to `limit` finished runs whose `updatedAt` is less than `before`, with their logs. Returns their ids. */
  readonly prune: (
    query: { readonly kernel?: string | undefined; readonly before: number },
    limit: number
  ) => Effect.Effect<ReadonlyArray<string>, RunStoreError>
  /** How often to poll for other processes' writes, in milliseconds. `Infinity` if no other process can write. */
  readonly pollMillis: number
}

/** The store that kernels append to. One store can hold the runs of many kernels. */
export const EventStore: Context.Service<EventStore, Service> = Context.Service("seawall/EventStore")

/** The identifier of that service, as it appears in the requirements of an effect or a layer. */
export type EventStore = "seawall/EventStore"

/** A store in memory, for tests. */
export const layerMemory: Layer.Layer<EventStore> = Layer.sync(EventStore, makeMemoryEventStore)
