/** How the `runs` commands print. All of it passes through `printable`, so no run can drive the terminal. */
import * as Console from "effect/Console"
import type * as Effect from "effect/Effect"
import type * as Layer from "effect/Layer"
import * as Logger from "effect/Logger"
import { CommandFailed, oneLine, printable } from "../output.ts"

export type Format = "text" | "json"

/** Prints a value as one line of JSON, or else the lines of text. */
export const report = (format: Format, value: object, text: () => ReadonlyArray<string>): Effect.Effect<void> =>
  Console.log((format === "json" ? [JSON.stringify(value)] : text()).map(printable).join("\n"))

export const usageError = (message: string): CommandFailed => new CommandFailed({ message: printable(message) })

export const quoted = (text: string): string => JSON.stringify(text)

export const counted = (count: number, noun: string): string => `${count} ${noun}${count === 1 ? "" : "s"}`

/** The default logger would write to stdout, in the middle of a report. */
export const logToStderr: Layer.Layer<never> = Logger.layer([
  Logger.make(({ message }) => void process.stderr.write(`${printable([message].flat().map(oneLine).join(" "))}\n`))
])
