/** The arguments that several of the gateway's subcommands take. */
import * as Argument from "effect/cli/Argument"
import * as Flag from "effect/cli/Flag"

export const file: Argument.Argument<string> = Argument.String("file").pipe(
  Argument.withDescription("The gateway's configuration, in YAML or JSON")
)

export const format: Flag.Flag<"text" | "json"> = Flag.Literals("format", ["text", "json"]).pipe(
  Flag.withDescription("How to print the report"),
  Flag.withDefault("text")
)
