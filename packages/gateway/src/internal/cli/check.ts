/** `seawall check FILE`. */
import { SettingsSchema } from "@seawall/core/settings"
import { Cli } from "@seawall/kernel/cli"
import type * as Argument from "effect/cli/Argument"
import * as Command from "effect/cli/Command"
import * as Flag from "effect/cli/Flag"
import * as Console from "effect/Console"
import * as Effect from "effect/Effect"
import * as Logger from "effect/Logger"
import * as Result from "effect/Result"
import { loadConfig } from "../config/gateway.ts"
import { problemsWithFiles } from "../lint/files.ts"
import { warningsFor } from "../lint/warnings.ts"
import type { Warning } from "../../GatewayConfig.ts"

const { printable } = SettingsSchema

const flags = {
  format: Cli.formatFlag,
  strict: Flag.Boolean("strict").pipe(
    Flag.withDescription("Exit with 1 if there is a warning"),
    Flag.withDefault(false)
  )
}

/** Finds a file's errors and warnings. `message` has a line for each error. */
const diagnose = Effect.fnUntraced(function* (source: string) {
  const loaded = yield* Effect.result(loadConfig(source))
  if (Result.isFailure(loaded))
    return { errors: loaded.failure.problems, message: loaded.failure.message, warnings: [] }
  // Reading a TLS file logs warnings, such as for an expired certificate, as sentences that start with the key.
  const logged: Array<Warning> = []
  const collector = Logger.make(({ message }) => {
    const [, path = "", rest = ""] = /^(.*?) (names .*)\.$/s.exec(String(message)) ?? ["", "", String(message)]
    logged.push({ path, message: rest })
  })
  const problems = yield* Effect.provide(problemsWithFiles(loaded.success), Logger.layer([collector]))
  return {
    errors: problems.map(({ option, message }) => ({ source, path: option, message })),
    message: problems.map(({ option, message }) => printable(`${source}: ${option} ${message}`)).join("\n"),
    warnings: [...logged, ...warningsFor(loaded.success)]
  }
})

const check = Effect.fnUntraced(function* (
  file: string,
  { format, strict }: Command.Command.Config.Infer<typeof flags>
) {
  const { errors, message, warnings } = yield* diagnose(file)
  const valid = errors.length === 0
  const count = `${warnings.length} ${warnings.length === 1 ? "warning" : "warnings"}`
  if (format === "json") yield* Console.log(JSON.stringify({ valid, errors, warnings }, undefined, 2))
  else {
    for (const { path, message } of warnings) yield* Console.log(printable(`${file}: warning: ${path} ${message}.`))
    if (valid) yield* Console.log(printable(`${file} is valid${warnings.length > 0 ? `, with ${count}` : ""}.`))
  }
  if (!valid) return yield* Effect.fail({ message })
  if (strict && warnings.length > 0) return yield* Effect.fail({ message: "--strict allows no warning." })
})

export const makeCheckCommand = (file: Argument.Argument<string>): Cli.Subcommand =>
  Command.make("check", { file, ...flags }, (input) => check(input.file, input)).pipe(
    Command.withDescription("Validate a gateway's file, and warn of settings that defeat each other")
  )
