/** The error of an `Executor`. The main entry's types reach this file, so it may name none of Node's. */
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
