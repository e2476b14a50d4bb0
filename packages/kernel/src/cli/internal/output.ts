/** What the commands share in how they report. */
import * as Argument from "effect/cli/Argument"
import * as CliOutput from "effect/cli/CliOutput"
import * as Flag from "effect/cli/Flag"
import * as Console from "effect/Console"
import * as Data from "effect/Data"
import * as Effect from "effect/Effect"
import * as Formatter from "effect/Formatter"
import type * as Layer from "effect/Layer"
import * as Predicate from "effect/Predicate"
import { printable } from "../../../../gateway/src/internal/logging/printable.ts"

export { printable }

/** Ends a command with this message on stderr, and a status of 1. */
export class CommandFailed extends Data.TaggedError("CommandFailed")<{ readonly message: string }> {}

export const file: Argument.Argument<string> = Argument.String("file").pipe(
  Argument.withDescription("The gateway's configuration, in YAML or JSON")
)

export const format: Flag.Flag<"text" | "json"> = Flag.Literals("format", ["text", "json"]).pipe(
  Flag.withDescription("How to print the report"),
  Flag.withDefault("text")
)

/** What users' code threw, on one line. */
export const oneLine = (thrown: unknown): string =>
  (Predicate.isString(thrown)
    ? thrown
    : Predicate.isError(thrown)
      ? thrown.message
      : Formatter.format(thrown)
  ).replaceAll(/\s*\n\s*/g, " ")

/** A wrong flag or argument is one line, where Effect would print the whole help and leave it unescaped. */
export const presenter: Layer.Layer<never> = CliOutput.layerPresenter({
  present: (event) =>
    event._tag === "InvalidInvocation"
      ? Console.error(
          printable(
            `${event.errors.map((error) => oneLine(error).replace(/\.$/, "")).join("; ")}. ` +
              `See ${event.commandPath.join(" ")} --help.`
          )
        )
      : CliOutput.defaultPresenter.present(event)
})

/** Prints why the command has failed, and sets its status to 1 without ending it. */
export const printFailure = (message: string): Effect.Effect<void> =>
  Effect.andThen(
    Console.error(message),
    Effect.sync(() => void (process.exitCode = 1))
  )
