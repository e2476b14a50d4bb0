/** How a worker thread fails. The main entry's types reach this file, so it may name none of Node's. */
import * as Formatter from "effect/Formatter"
import * as Predicate from "effect/Predicate"
import * as Schema from "effect/Schema"

/** An executor's thread died, or could not be started. */
export class WorkerFailed extends Schema.TaggedError<WorkerFailed>("seawall/WorkerFailed")("WorkerFailed", {
  /** The name of the executor. */
  policy: Schema.String,
  message: Schema.String,
  /**
   * `load`: the worker file or its layer failed. `exit`: the thread exited. `uncaught`: it threw outside any handler's
   * effect. `outOfMemory`: it reached its resource limits. `closed`: the executor's scope closed.
   */
  reason: Schema.Literals(["load", "exit", "uncaught", "outOfMemory", "closed"]),
  /** Whether the task had been sent to the thread, and so may have done some or all of its work. */
  started: Schema.Boolean,
  exitCode: Schema.optional(Schema.Number),
  /** What the thread threw. */
  cause: Schema.optional(Schema.Defect()),
  /** How long until the thread is started again, when that is not at once. */
  retryAfter: Schema.optional(Schema.Duration)
}) {}

/** Why a thread ended. */
export interface ThreadDeath {
  readonly reason: WorkerFailed["reason"]
  /** Completes the sentence "A thread ...", and says what to do. */
  readonly description: string
  readonly exitCode?: number
  readonly cause?: unknown
}

/** Formats a thrown value for an error message. */
export const summarize = (thrown: unknown): string => {
  if (Predicate.isString(thrown)) return thrown
  if (!Predicate.isError(thrown)) return Formatter.format(thrown)
  return thrown.message === "" ? thrown.name : `${thrown.name}: ${thrown.message}`
}
