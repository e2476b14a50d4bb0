/** The errors of durable runs and their stores. */
import * as Schema from "effect/Schema"

const ofRun = { runId: Schema.String, message: Schema.String }

/** An event store or a snapshot store could not do what was asked. Nothing that it had acknowledged is lost. */
export class RunStoreError extends Schema.TaggedError<RunStoreError>("seawall/RunStoreError")("RunStoreError", {
  /** `foreign`: not a Seawall store. `newer`: written by a later release. `query`: a malformed or oversized request. */
  reason: Schema.Literals(["locked", "readOnly", "full", "foreign", "newer", "damaged", "unavailable", "query"]),
  message: Schema.String
}) {}

/** Another writer appended to the run first, so this one added nothing and has stopped working on it. */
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
  /** The first event at fault. */
  seq: Schema.Int,
  /**
   * `changed`, `dropped`: the log is not as it was written. `version`: it is of a version that has no migration.
   * `unreadable`: today's schemas or functions fail on the event. `diverged`: today's code decides otherwise, or reaches
   * another state. `nondeterministic`: `culprit` was used in a function that must be pure.
   */
  reason: Schema.Literals(["changed", "dropped", "version", "unreadable", "diverged", "nondeterministic"]),
  culprit: Schema.optional(Schema.String)
}) {}

/** A run whose result was wanted has failed, or was cancelled. */
export class RunFailed extends Schema.TaggedError<RunFailed>("seawall/RunFailed")("RunFailed", {
  ...ofRun,
  reason: Schema.Literals(["failed", "cancelled"]),
  /** Whether `retry` can make it go on. */
  recoverable: Schema.Boolean
}) {}
