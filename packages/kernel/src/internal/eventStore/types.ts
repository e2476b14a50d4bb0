import type * as Effect from "effect/Effect"
import type * as Option from "effect/Option"
import type { AppendRefused, RunStoreError } from "../../RunErrors.ts"

/** One event of a run's log. A store gives every field back exactly as it was appended. */
export interface StoredEvent {
  /** Its place in the log, from 1, with no gaps. */
  readonly seq: number
  /** Whole milliseconds since the Unix epoch. */
  readonly time: number
  readonly type: string
  /** JSON text. */
  readonly data: string
  /** SHA-256 of this event and the hash before it, as 64 lower-case hex digits. */
  readonly hash: string
}

/** Where a run stands, as it is stored and listed. */
export type RunStatusName = "running" | "blocked" | "completed" | "failed" | "cancelled"

/** What is known of a run without reading its log. It is written with each append, and follows from the log. */
export interface RunRecord {
  readonly id: string
  readonly kernel: string
  readonly version: number
  readonly status: RunStatusName
  /** Whether it can never go on. A run that failed recoverably is not finished. */
  readonly finished: boolean
  /** The number and the hash of its last event. */
  readonly seq: number
  readonly hash: string
  readonly createdAt: number
  readonly updatedAt: number
  /** When a worker should next look at it, if it is waiting for nothing else. */
  readonly wakeAt: number | undefined
}

/** Events to add to one run, all or none. */
export interface Append {
  /** The number of the last event that the writer has seen, or 0 for a new run. */
  readonly expected: number
  /** That event's hash. A store that a failover can set back refuses the append if its own event has another. */
  readonly expectedHash?: string | undefined
  /** At least one, numbered on from `expected`. */
  readonly events: ReadonlyArray<StoredEvent>
  /** The run as it stands after them. */
  readonly run: RunRecord
}

/** Which runs to list. By default, those of every kernel and status. */
export interface ListQuery {
  readonly kernel?: string | undefined
  readonly status?: RunStatusName | undefined
  /** The `next` of the page before. */
  readonly cursor?: string | undefined
  /** From 1 to 1,000. The default is 100. */
  readonly limit?: number | undefined
}

/** One page of a listing. */
export interface RunPage {
  /** The run that was started last comes first. */
  readonly runs: ReadonlyArray<RunRecord>
  /** The cursor of the next page, if there is one. */
  readonly next: string | undefined
}

/** A run, and the time at which it next has work. */
export interface DueRun {
  readonly id: string
  readonly wakeAt: number
}

export interface EventStoreService {
  /**
   * Adds all of the events or none, and returns only once they would survive a crash. It fails with `AppendRefused`
   * unless the run's last event is `expected`. It cannot be interrupted, so its caller always learns the outcome.
   */
  readonly append: (append: Append) => Effect.Effect<void, AppendRefused | RunStoreError>
  /** Up to `limit` of a run's events that follow number `after`, in order. */
  readonly read: (
    runId: string,
    after: number,
    limit: number
  ) => Effect.Effect<ReadonlyArray<StoredEvent>, RunStoreError>
  readonly get: (runId: string) => Effect.Effect<Option.Option<RunRecord>, RunStoreError>
  /** The records of those of up to 1,000 runs that exist, in any order. Without it, a worker calls `get` for each. */
  readonly getMany?:
    | ((runIds: ReadonlyArray<string>) => Effect.Effect<ReadonlyArray<RunRecord>, RunStoreError>)
    | undefined
  /**
   * Waits until a run's events up to `seq`, which the caller has read, would survive all that an append survives. It
   * returns false if the store lacks that event with that hash, as after a failover. Only a store whose reads can show
   * an append before it is durable needs this.
   */
  readonly confirm?:
    | ((run: Pick<RunRecord, "id" | "seq" | "hash">) => Effect.Effect<boolean, RunStoreError>)
    | undefined
  readonly list: (query?: ListQuery) => Effect.Effect<RunPage, RunStoreError>
  /** Up to `limit` of a kernel's runs that have a `wakeAt`, past or future, earliest first, from after `after`. */
  readonly due: (kernel: string, limit: number, after?: DueRun) => Effect.Effect<ReadonlyArray<DueRun>, RunStoreError>
  /** Removes up to `limit` finished runs, with their logs, whose `updatedAt` is less than `before`. It gives their ids. */
  readonly prune: (
    query: { readonly kernel?: string | undefined; readonly before: number },
    limit: number
  ) => Effect.Effect<ReadonlyArray<string>, RunStoreError>
  /** How often to look for what other processes have written, in milliseconds. It is Infinity if none can write. */
  readonly pollMillis: number
}

/** A run's state after one of its events. */
export interface StoredSnapshot {
  /** The number of the last event that it includes. */
  readonly seq: number
  /** A checkpoint file. */
  readonly bytes: Uint8Array
}

export interface SnapshotStoreService {
  /** Keeps a snapshot, in place of any with the same number, and drops all but the run's latest two. */
  readonly save: (runId: string, snapshot: StoredSnapshot) => Effect.Effect<void, RunStoreError>
  /** The run's latest snapshot whose number is at most `atMost`, which may be Infinity. */
  readonly latest: (runId: string, atMost: number) => Effect.Effect<Option.Option<StoredSnapshot>, RunStoreError>
  readonly delete: (runIds: ReadonlyArray<string>) => Effect.Effect<void, RunStoreError>
}
