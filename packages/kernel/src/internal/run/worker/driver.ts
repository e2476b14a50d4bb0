/**
 * The interface between the worker and a programming model. The worker finds due runs, limits concurrency, commits, detects
 * takeovers, recovers orphans and drains. A driver only decides which events come next, and runs attempts.
 */
import type * as Effect from "effect/Effect"
import type { RunRecord } from "../../../EventStore.ts"
import type { ReplayFailed, RunStoreError } from "../../../RunErrors.ts"
import type { LogEvent } from "../../../Runs.ts"
import type { PendingAction } from "../log/controlState.ts"
import type { RunState } from "../log/runState.ts"

export interface RunDriver {
  /** The name under which the runs are stored. */
  readonly kernel: string
  /** Loads a run up to the record's last event, with whatever state the driver needs. */
  readonly load: (record: RunRecord) => Effect.Effect<RunState, ReplayFailed | RunStoreError>
  /** Whether a run that was just started in this process can be used as it is, without `load`. */
  readonly canReuse: (run: RunState) => boolean
  /**
   * Stages the activation's outcomes on `run`, and then as many further events as its mode allows. If the commit is refused,
   * the worker loads the run again and repeats the call, so anything else that this does must be safe to repeat.
   */
  readonly activate: (run: RunState, activation: Activation) => Effect.Effect<Batch>
  /**
   * Runs an attempt whose start is committed, and returns the event for its outcome. It must run `beforeStart` after any
   * wait, immediately before the side effect. The worker interrupts an attempt that is no longer wanted.
   */
  readonly attempt: (run: RunState, action: PendingAction, beforeStart: Effect.Effect<void>) => Effect.Effect<LogEvent>
  /** Whether an action must not be repeated after an attempt that may have taken effect. */
  readonly isAtMostOnce: (action: string) => boolean
}

/** What the worker tells a driver before each commit. */
export interface Activation {
  /** The clock's time, in milliseconds since the Unix epoch. */
  readonly now: number
  /** The outcomes of attempts that have ended since the last commit. */
  readonly outcomes: ReadonlyArray<LogEvent>
  /**
   * `run`: continue until the run starts an attempt, waits or ends. `drain`: the same, but start no attempt, because the
   * worker is closing. `outcomesOnly`: stage the outcomes and stop, because another worker will continue the run.
   */
  readonly mode: "run" | "drain" | "outcomesOnly"
  /** The record's `wakeAt`, if the run was just loaded. The poller launches the run until an append moves this time. */
  readonly wakeAt?: number | undefined
  /**
   * For an action whose last attempt has no outcome, returns the event that recovers it: a new attempt, an unknown outcome,
   * or the run's failure at the crash limit. Returns undefined if another worker may still be running the attempt.
   */
  readonly recoverAttempt: (action: PendingAction) => LogEvent | undefined
}

/** What the worker does once the staged events are committed. */
export interface Batch {
  /** Stop driving the run, activate it again, or run the attempt that the batch has started. */
  readonly next: "stop" | "continue" | PendingAction
  /** Log lines about the staged events. */
  readonly logs: ReadonlyArray<Effect.Effect<void>>
  /** Work that the run's correctness does not depend on, such as a snapshot. A closing worker may skip it. */
  readonly afterCommit: Effect.Effect<void>
}
