/**
 * The errors of durable runs and their stores.
 *
 * **Example**
 *
 * ```ts
 * import { Runs } from "@seawall/kernel"
 * import { Effect } from "effect"
 *
 * export const status = Runs.status("order-1").pipe(Effect.catchTag("RunNotFound", () => Effect.undefined))
 * ```
 */
import * as Schema from "effect/Schema"

const ofRun = { runId: Schema.String, message: Schema.String }

/** An operation on an event store or a snapshot store failed. Nothing that the store had acknowledged is lost. */
export class RunStoreError extends Schema.TaggedError<RunStoreError>("seawall/RunStoreError")("RunStoreError", {
  /** `foreign`: not a Seawall store. `newer`: written by a later release. `query`: a malformed or oversized request. */
  reason: Schema.Literals(["locked", "readOnly", "full", "foreign", "newer", "damaged", "unavailable", "query"]),
  message: Schema.String
}) {}

/** Another writer appended to the run first, so this writer added nothing and has stopped working on the run. */
export class AppendRefused extends Schema.TaggedError<AppendRefused>("seawall/AppendRefused")("AppendRefused", ofRun) {}

/** The store has no such run, or it belongs to another kernel. */
export class RunNotFound extends Schema.TaggedError<RunNotFound>("seawall/RunNotFound")("RunNotFound", ofRun) {}

/** A request to a run was refused, and its log is unchanged. */
export class RunRefused extends Schema.TaggedError<RunRefused>("seawall/RunRefused")("RunRefused", {
  ...ofRun,
  /**
   * `invalid`: a bad id, signal name, payload or event number. `tooLarge`: a payload over the limit. `exists`: the id
   * is taken by a run with other input. `state`: the run is not in a state for it. `inboxFull`: too many signals are
   * waiting. `readOnly`: the mode allows no appends.
   */
  reason: Schema.Literals(["invalid", "tooLarge", "exists", "state", "inboxFull", "readOnly"])
}) {}

/** A run's log cannot be replayed, or does not verify. */
export class ReplayFailed extends Schema.TaggedError<ReplayFailed>("seawall/ReplayFailed")("ReplayFailed", {
  ...ofRun,
  /** The number of the first bad event. */
  seq: Schema.Int,
  /**
   * `changed`, `dropped`: the log is not as it was written. `version`: it is of a version that has no migration.
   * `unreadable`: the current schemas or functions fail on the event. `diverged`: the current code makes another decision,
   * or reaches another state. `nondeterministic`: `culprit` was used in a function that must be pure.
   */
  reason: Schema.Literals(["changed", "dropped", "version", "unreadable", "diverged", "nondeterministic"]),
  culprit: Schema.optional(Schema.String)
}) {}

/** The run whose result was awaited has failed, or was cancelled. */
export class RunFailed extends Schema.TaggedError<RunFailed>("seawall/RunFailed")("RunFailed", {
  ...ofRun,
  reason: Schema.Literals(["failed", "cancelled"]),
  /** Whether `retry` can continue the run. */
  recoverable: Schema.Boolean
}) {}
