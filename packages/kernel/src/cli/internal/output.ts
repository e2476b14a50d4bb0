/** How the commands print. Users' text passes through `printable`, so no run or file can drive the terminal. */
import { SettingsSchema } from "@seawall/core/settings"
import * as CliOutput from "effect/cli/CliOutput"
import * as Flag from "effect/cli/Flag"
import * as Console from "effect/Console"
import * as Data from "effect/Data"
import * as Effect from "effect/Effect"
import * as Formatter from "effect/Formatter"
import type * as Layer from "effect/Layer"
import * as Predicate from "effect/Predicate"

export const { printable } = SettingsSchema

export type Format = "text" | "json"

export const format: Flag.Flag<Format> = Flag.Literals("format", ["text", "json"]).pipe(
  Flag.withDescription("How to print the report"),
  Flag.withDefault("text")
)

/** Ends a command with this message on stderr, and an exit status of 1. */
export class CommandFailed extends Data.TaggedError("CommandFailed")<{ readonly message: string }> {}

export const commandFailed = (message: string): CommandFailed => new CommandFailed({ message: printable(message) })

export const quoted = (text: string): string => JSON.stringify(text)

export const counted = (count: number, noun: string): string => `${count} ${noun}${count === 1 ? "" : "s"}`

/** The message of a thrown value, on one line. */
export const oneLine = (thrown: unknown): string => {
  const text = Predicate.isError(thrown) ? thrown.message : thrown
  return (Predicate.isString(text) ? text : Formatter.format(text)).replaceAll(/\s*\n\s*/g, " ")
}

export const print = (lines: ReadonlyArray<string>): Effect.Effect<void> => Console.log(lines.map(printable).join("\n"))

/** Prints `value` as one line of JSON, or else the lines of `text`. */
export const report = <A>(format: Format, value: A, text: (value: A) => ReadonlyArray<string>): Effect.Effect<void> =>
  print(format === "json" ? [JSON.stringify(value)] : text(value))

/** Prints a message to stderr as it is, and sets the exit status to 1 without ending the command. */
export const printFailure = (message: string): Effect.Effect<void> =>
  Effect.map(Console.error(message), () => void (process.exitCode = 1))

/** Reports that one file or run of many has failed: as `value` on stdout if the format is JSON, and always on stderr. */
export const printItemFailure = (format: Format, value: object, message: string): Effect.Effect<void> =>
  Effect.andThen(format === "json" ? print([JSON.stringify(value)]) : Effect.void, printFailure(printable(message)))

/** Prints an invalid flag or argument as one line. Effect would print the whole help, with users' text unescaped. */
export const presenter: Layer.Layer<never> = CliOutput.layerPresenter({
  present: (event) => {
    if (event._tag !== "InvalidInvocation") return CliOutput.defaultPresenter.present(event)
    const errors = event.errors.map((error) => oneLine(error).replace(/\.$/, "")).join("; ")
    return Console.error(printable(`${errors}. See ${event.commandPath.join(" ")} --help.`))
  }
})
