/** What the commands share in how they report. */
import * as Flag from "effect/cli/Flag"
import * as Data from "effect/Data"

/** Ends a command with this message on stderr, and a status of 1. */
export class CommandFailed extends Data.TaggedError("CommandFailed")<{ readonly message: string }> {}

export const format: Flag.Flag<"text" | "json"> = Flag.Literals("format", ["text", "json"]).pipe(
  Flag.withDescription("How to print the report"),
  Flag.withDefault("text")
)

/** Users' text with its control characters written out, so that it cannot drive the terminal or forge a line. */
export const printable = (text: string): string =>
  text.replace(
    /[\p{Cc}\p{Bidi_Control}\p{Zl}\p{Zp}]/gu,
    (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, "0")}`
  )
