/**
 * The errors of checkpoints, their stores and their manager.
 *
 * **Example**
 *
 * ```ts
 * import { Checkpoint } from "@seawall/kernel"
 * import { Effect } from "effect"
 *
 * export const check = (file: Uint8Array) =>
 *   Checkpoint.decode(file).pipe(
 *     Effect.catchTag("InvalidCheckpoint", ({ reason, message }) => Effect.logWarning(reason, message))
 *   )
 * ```
 */
import * as Schema from "effect/Schema"

/** The bytes are not a usable checkpoint, or a checkpoint cannot be written. */
export class InvalidCheckpoint extends Schema.TaggedError<InvalidCheckpoint>("seawall/InvalidCheckpoint")(
  "InvalidCheckpoint",
  {
    /**
     * Damage: `foreign` (no checkpoint at all), `truncated`, `checksum` and `malformed`. Not damage: `unsupported` (a
     * newer format) and `tooLarge`. Deltas: `isDelta` (a whole one was wanted) and `wrongBase`. Writing: `unencodable`
     * (a value does not fit the format) and `changed` (the bytes changed while they were being saved).
     */
    reason: Schema.Literals([
      "foreign",
      "truncated",
      "checksum",
      "malformed",
      "unsupported",
      "tooLarge",
      "isDelta",
      "wrongBase",
      "unencodable",
      "changed"
    ]),
    message: Schema.String
  }
) {}

/** A checkpoint store's operation failed. This says nothing of whether a checkpoint is intact. */
export class CheckpointStoreError extends Schema.TaggedError<CheckpointStoreError>("seawall/CheckpointStoreError")(
  "CheckpointStoreError",
  {
    /** `full`: there is no space left. `io`: any other failure of the storage, such as a lack of permission. */
    reason: Schema.Literals(["invalidName", "notFound", "full", "io"]),
    message: Schema.String,
    cause: Schema.optional(Schema.Defect())
  }
) {}

/** An actor has checkpoints and every one is damaged. Starting afresh would lose its state, so a person must decide. */
export class NoUsableCheckpoint extends Schema.TaggedError<NoUsableCheckpoint>("seawall/NoUsableCheckpoint")(
  "NoUsableCheckpoint",
  {
    actor: Schema.String,
    /** What is wrong with each checkpoint, newest first. */
    problems: Schema.Array(Schema.Struct({ checkpoint: Schema.String, message: Schema.String })),
    message: Schema.String
  }
) {}

/** An actor was registered twice or after the manager closed, or a snapshot was requested of an unregistered one. */
export class CheckpointRegistrationError extends Schema.TaggedError<CheckpointRegistrationError>(
  "seawall/CheckpointRegistrationError"
)("CheckpointRegistrationError", {
  actor: Schema.String,
  reason: Schema.Literals(["duplicate", "unknown", "closed"]),
  message: Schema.String
}) {}
