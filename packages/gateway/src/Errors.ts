/** The gateway's own errors. */
import * as Schema from "effect/Schema"

/** A reload was rejected, and nothing has changed. The message has a line for each problem. */
export class ReloadFailed extends Schema.TaggedError<ReloadFailed>("seawall/ReloadFailed")("ReloadFailed", {
  message: Schema.String
}) {}
