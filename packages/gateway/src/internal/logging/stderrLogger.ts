import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Formatter from "effect/Formatter"
import type * as Layer from "effect/Layer"
import * as Logger from "effect/Logger"
import * as Predicate from "effect/Predicate"
import { LineWriter } from "./lineWriter.ts"
import { printable } from "./printable.ts"

/** A defect comes with its stack, on the same line, since it is a fault to report. An error is only named. */
const describe = (cause: Cause.Cause<unknown>): ReadonlyArray<string> =>
  Cause.hasDies(cause)
    ? [Cause.pretty(cause).replaceAll(/\s*\n\s*/g, " ")]
    : Cause.prettyErrors(cause).map((error) => `(${error.message || error.name})`)

/** The command's own log: on stderr, one line for each message, with its time and level. It never holds up a request. */
export const stderrLogger: Layer.Layer<never> = Logger.layer([
  Effect.map(LineWriter.make(2), (writer) =>
    Logger.make(({ date, logLevel, message, cause }) => {
      const parts = [message].flat().map((part) => (Predicate.isString(part) ? part : Formatter.format(part)))
      writer.write(printable([date.toISOString(), logLevel.toUpperCase(), ...parts, ...describe(cause)].join(" ")))
    })
  )
])
