/** The gateway's own errors. */
import * as Schema from "effect/Schema"

/** The gateway could not listen on one of its addresses. */
export class ListenFailed extends Schema.TaggedError<ListenFailed>("seawall/ListenFailed")("ListenFailed", {
  address: Schema.String,
  /** The system's code for the cause, such as `EADDRINUSE`. */
  code: Schema.String,
  message: Schema.String
}) {}

/** A reload was rejected, and nothing has changed. The message has a line for each problem. */
export class ReloadFailed extends Schema.TaggedError<ReloadFailed>("seawall/ReloadFailed")("ReloadFailed", {
  message: Schema.String
}) {}
