/**
 * An executor's stats, events and metrics. They are not in `Executor.ts` because `Telemetry` names them, and the main
 * entry may not reach a module that imports from `node:`.
 */
import type { BulkheadFull } from "../../Errors.ts"
import type { AdmissionEvent } from "../telemetry/monitor.ts"
import type { EventBase } from "../telemetry/hub.ts"
import { counter, gauge, type MetricSpec } from "../telemetry/metrics.ts"
import type { WorkerFailed } from "./errors.ts"

/** An executor's gauges and totals at one instant. */
export interface Stats {
  /** Calls that hold a thread, or wait for theirs to load or to stop. */
  readonly active: number
  readonly queued: number
  readonly available: number
  /** How many calls can run at once: `size`, less the threads that keep failing while others work. */
  readonly capacity: number
  /** Threads that have loaded the worker file and not yet ended. */
  readonly threads: number
  /** Totals since the executor was made. */
  readonly admitted: number
  readonly rejected: number
  /** Threads that were started. */
  readonly spawned: number
  /** Threads that died or failed to load. */
  readonly died: number
  /** Threads that were terminated, because they did not stop within `grace`. */
  readonly terminated: number
}

export type ThreadEvent =
  | { readonly _tag: "WorkerReady"; readonly threadId: number }
  | { readonly _tag: "WorkerFailed"; readonly threadId: number; readonly error: WorkerFailed }
  | { readonly _tag: "WorkerTerminated"; readonly threadId: number; readonly task: string | undefined }

/** What the `events` of an executor report. */
export type Event = EventBase & (AdmissionEvent<BulkheadFull> | { readonly _tag: "PermitReleased" } | ThreadEvent)

export const metrics: ReadonlyArray<MetricSpec<Stats>> = [
  gauge("executor_active", "Calls that hold a thread", (stats) => stats.active),
  gauge("executor_queued", "Calls waiting for a thread", (stats) => stats.queued),
  gauge("executor_capacity", "Calls that can run at once", (stats) => stats.capacity),
  gauge("executor_threads", "Threads that have loaded and not ended", (stats) => stats.threads),
  counter("executor_admitted_total", "Calls given a thread", (stats) => stats.admitted),
  counter("executor_rejected_total", "Calls refused a thread", (stats) => stats.rejected),
  counter("executor_threads_spawned_total", "Threads started", (stats) => stats.spawned),
  counter("executor_threads_died_total", "Threads that died or failed to load", (stats) => stats.died),
  counter("executor_threads_terminated_total", "Threads stopped by force", (stats) => stats.terminated)
]
