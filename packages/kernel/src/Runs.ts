/**
 * Reads and manages the runs in a store, for any kernel and without its code. Operators' tools are built on this.
 *
 * **Example**
 *
 * ```ts
 * import { Runs } from "@seawall/kernel"
 * import { Effect } from "effect"
 *
 * export const retryFailedOrders = Effect.gen(function* () {
 *   const { runs } = yield* Runs.list({ kernel: "order", status: "failed" })
 *   for (const run of runs) if (!run.finished) yield* Runs.retry(run.id)
 * })
 * ```
 */
import type { DurationInput, Health, InvalidOptions } from "@seawall/core"
import { SettingsSchema } from "@seawall/core/settings"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Schema from "effect/Schema"
import { EventStore, type ListQuery, type RunPage } from "./EventStore.ts"
import { maskSecrets } from "./internal/run/definition/maskSecrets.ts"
import { commitBusOf, currentStores, type Stores } from "./internal/run/log/commitBus.ts"
import { load, loadConfirmed, loadTimeline } from "./internal/run/log/replay.ts"
import { statusOf } from "./internal/run/log/status.ts"
import * as Requests from "./internal/run/service/requests.ts"
import type { ActionFailure } from "./Kernel.ts"
import type { ReplayFailed, RunNotFound, RunRefused, RunStoreError } from "./RunErrors.ts"
import type { SnapshotStore } from "./SnapshotStore.ts"

type Json = Schema.Json

/** A run's status. `action` names an action that was requested and has no outcome in the log. */
export type Status<Result = Json> =
  | { readonly _tag: "Running"; readonly action?: string }
  | { readonly _tag: "Blocked"; readonly on: Blocker }
  | { readonly _tag: "Completed"; readonly result: Result }
  | { readonly _tag: "Failed"; readonly cause: FailureCause; readonly message: string; readonly recoverable: boolean }
  | { readonly _tag: "Cancelled"; readonly reason: string; readonly action?: string }

/** What a run is waiting for. Times are milliseconds since the Unix epoch. */
export type Blocker =
  | { readonly _tag: "Signal"; readonly signals: ReadonlyArray<string>; readonly until?: number }
  | { readonly _tag: "Sleep"; readonly until: number }
  | { readonly _tag: "Retry"; readonly action: string; readonly attempts: number; readonly until: number }
  | { readonly _tag: "Interrupt"; readonly reason: string }

/**
 * `kernel`: `step` returned `next.fail`. `defect`: the kernel's code threw, or made a value that cannot be stored.
 * `deadline`: the run's deadline passed. `crashes`: its worker crashed `maxCrashes` times during one action.
 */
type FailureCause = "kernel" | "defect" | "deadline" | "crashes"

/**
 * One event of a run's log, with users' values in their stored form. This is a stored format: a later release may add to
 * it, and must still read all of it. In `record` mode, each event that reaches the reducer has a `stateHash`.
 */
export type LogEvent = { readonly stateHash?: string } & (
  | {
      readonly type: "Started"
      readonly kernel: string
      readonly version: number
      readonly input: Json
      readonly deadline?: number
    }
  | { readonly type: "Forked"; readonly from: string }
  // The decisions of `step`.
  | { readonly type: "Emitted"; readonly events: ReadonlyArray<Json> }
  | { readonly type: "ActionRequested"; readonly action: string; readonly input: Json; readonly key: string }
  | { readonly type: "ActionDenied"; readonly action: string; readonly input: Json; readonly message: string }
  | { readonly type: "SleepStarted"; readonly millis: number }
  | { readonly type: "WaitStarted"; readonly signals: ReadonlyArray<string>; readonly millis?: number }
  | { readonly type: "Interrupted"; readonly reason: string }
  | { readonly type: "Completed"; readonly result: Json }
  | {
      readonly type: "Failed"
      readonly cause: FailureCause
      readonly message: string
      readonly recoverable: boolean
      /** The cost reported by an attempt that died. */
      readonly cost?: number
      /** An action's outcome on which the reducer threw. A retry delivers it, so that the action does not run again. */
      readonly undelivered?: LogEvent
    }
  // Attempts and their outcomes. `ActionRequested` starts the first attempt.
  | {
      readonly type: "AttemptStarted"
      readonly action: string
      readonly attempt: number
      /** The run's number of crashes, if the previous attempt was lost to one. */
      readonly crashes?: number
    }
  | {
      /** A live worker gave up the attempt, so it does not count as a crash. */
      readonly type: "AttemptReleased"
      readonly action: string
      readonly attempt: number
      /** Whether the handler had started. If not, the attempt had no effect. */
      readonly started: boolean
      /** Another worker had already recovered the attempt. The event only subtracts the crash that it counted. */
      readonly late?: true
    }
  | {
      readonly type: "AttemptFailed"
      readonly action: string
      readonly cost?: number
      readonly kind: "transient" | "rateLimited"
      readonly message: string
      /** When the next attempt is due. */
      readonly until: number
    }
  | { readonly type: "ActionSucceeded"; readonly action: string; readonly cost?: number; readonly value: Json }
  | {
      readonly type: "ActionFailed"
      readonly action: string
      readonly cost?: number
      readonly failure: ActionFailure
      /** The run's number of crashes, if a crash is why the outcome is unknown. */
      readonly crashes?: number
      /** When `step` may request the action again, if the reducer ignored this failure. */
      readonly repeatAt?: number
    }
  // Requests from outside the run. They can be appended at any time, and do not displace the run's worker.
  | { readonly type: "SignalReceived"; readonly signal: string; readonly payload: Json; readonly key?: string }
  | { readonly type: "ResumeRequested"; readonly value: Json }
  | { readonly type: "RetryRequested" }
  | { readonly type: "Cancelled"; readonly reason: string }
  | { readonly type: "Migrated"; readonly version: number }
  // The ends of waits.
  | { readonly type: "SleepEnded" }
  | { readonly type: "SignalTaken"; readonly signal: string; readonly payload: Json; readonly received: number }
  | { readonly type: "WaitTimedOut"; readonly signals: ReadonlyArray<string> }
  | { readonly type: "Resumed"; readonly value: Json }
  | { readonly type: "Retried" }
)

/** A run's whole history as plain JSON. Times are milliseconds since the Unix epoch, and values are in their stored form. */
export interface Timeline {
  readonly runId: string
  readonly kernel: string
  readonly version: number
  readonly createdAt: number
  readonly updatedAt: number
  readonly status: Status
  /** The number of actions that the run was allowed, and the cost that their attempts reported. */
  readonly calls: number
  readonly cost: number
  readonly events: ReadonlyArray<LogEvent & { readonly seq: number; readonly time: number; readonly hash: string }>
}

/** The options of `timeline`. */
export interface TimelineOptions {
  /** Whether to return secrets as they are stored, and not as `"<redacted>"`. Default: false. */
  readonly reveal?: boolean | undefined
}

type LoadError = RunNotFound | ReplayFailed | RunStoreError
type RequestError = RunRefused | LoadError
type OnStores<A, E> = Effect.Effect<A, E, EventStore | SnapshotStore>

const onStores = <A, E>(use: (stores: Stores) => Effect.Effect<A, E>): OnStores<A, E> =>
  Effect.flatMap(currentStores, use)

/** One page of runs, the latest first. */
export const list = (query?: ListQuery): Effect.Effect<RunPage, RunStoreError, EventStore> =>
  EventStore.use((store) => store.list(query))

/**
 * `degraded`, with the cause, while this process finds the store full, locked, read-only or unavailable. It makes no
 * query, so it suits `addDerived` of `Health`.
 */
export const health: Effect.Effect<Health.State, never, EventStore> = EventStore.useSync(
  (store) => commitBusOf(store).health.state
)

/** A run's status, with its result in stored form and any secret masked. */
export const status = (runId: string): OnStores<Status, LoadError> =>
  onStores((stores) => Effect.map(loadConfirmed(stores, runId), (run) => maskSecrets(statusOf(run.control))))

/** A run's whole history, with any secret masked unless `reveal` is set. */
export const timeline = (runId: string, options?: TimelineOptions): OnStores<Timeline, LoadError> =>
  onStores((stores) => loadTimeline(stores, runId, options))

/** Checks that no event of a run was changed or dropped, and returns their number. A kernel's `verify` checks more. */
export const verifyLog = (runId: string): OnStores<number, LoadError> =>
  onStores((stores) => Effect.map(load(stores, runId, {}), (run) => run.head.seq))

/** Ends a run with no further step, like a kernel's `cancel`. */
export const cancel = (runId: string, reason?: string): OnStores<void, RequestError> =>
  onStores((stores) => Requests.cancel(stores, runId, reason))

/** Continues a run that has failed recoverably, like a kernel's `retry`. */
export const retry = (runId: string): OnStores<void, RequestError> =>
  onStores((stores) => Requests.retry(stores, runId))

/** Starts a new run with a copy of the events up to `seq`, like a kernel's `fork`. */
export const fork = (runId: string, seq: number, newRunId: string): OnStores<void, RequestError> =>
  onStores((stores) => Requests.fork(stores, runId, seq, newRunId))

/** Which finished runs to delete. */
export interface PruneOptions {
  readonly olderThan: DurationInput
  /** Only this kernel's runs. Default: every kernel's. */
  readonly kernel?: string | undefined
}

const pruneOptions = SettingsSchema.struct<PruneOptions>({
  olderThan: SettingsSchema.duration,
  kernel: Schema.optional(Schema.String.annotate({ expected: "the name of a kernel" }))
})

const PRUNE_BATCH = 200

/** Deletes the runs that finished more than `olderThan` ago, and returns their number. Their ids can then be reused. */
export const prune: (options: PruneOptions) => OnStores<number, InvalidOptions | RunStoreError> = Effect.fnUntraced(
  function* (options) {
    const { events, snapshots } = yield* currentStores
    const { kernel, olderThan } = yield* SettingsSchema.validate(pruneOptions, options, "Runs.prune")
    const before = Math.max(0, Math.floor((yield* Clock.currentTimeMillis) - SettingsSchema.toMillis(olderThan)))
    const pruneBatch = () => Effect.tap(events.prune({ kernel, before }, PRUNE_BATCH), snapshots.delete)
    let total = 0
    while (true) {
      const ids = yield* Effect.uninterruptible(pruneBatch())
      total += ids.length
      if (ids.length < PRUNE_BATCH) return total
      yield* Effect.yieldNow
    }
  }
)
