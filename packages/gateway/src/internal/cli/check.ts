/** `seawall check FILE`. */
import type { InvalidOptions } from "@seawall/core"
import { SettingsSchema } from "@seawall/core/settings"
import type { Cli } from "@seawall/kernel/cli"
import { StoreLocation } from "@seawall/kernel/location"
import * as Command from "effect/cli/Command"
import * as Flag from "effect/cli/Flag"
import * as Console from "effect/Console"
import * as Effect from "effect/Effect"
import * as Logger from "effect/Logger"
import * as Result from "effect/Result"
import type { Config, Warning } from "../../GatewayConfig.ts"
import { loadConfig } from "../config/gateway.ts"
import { isLogFile } from "../config/telemetry.ts"
import { invalidOption, readListenerTls, readUpstreamTls } from "../config/tlsFiles.ts"
import { warningsFor } from "../lint/warnings.ts"
import { checkLog } from "../logging/accessLog.ts"
import { file, format } from "./arguments.ts"

const { printable } = SettingsSchema

/** Checks the files that a configuration names, and its store's URL. It writes nothing and opens no connection. */
const problemsWithFiles = ({ tls, accessLog, store, pools = {} }: Config) => {
  const checks: ReadonlyArray<Effect.Effect<unknown, InvalidOptions>> = [
    readListenerTls(tls),
    isLogFile(accessLog) ? checkLog(accessLog) : Effect.void,
    store === undefined
      ? Effect.void
      : Effect.mapError(StoreLocation.describe(store), (problem) => invalidOption("store", problem)),
    ...Object.entries(pools).map(([name, pool]) => readUpstreamTls(name, pool.tls))
  ]
  return Effect.map(Effect.forEach(checks, Effect.result), (results) =>
    results.flatMap((result) => (Result.isFailure(result) ? result.failure.problems : []))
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

const strict = Flag.Boolean("strict").pipe(
  Flag.withDescription("Exit with 1 if there is a warning"),
  Flag.withDefault(false)
)

export const check: Cli.Subcommand = Command.make(
  "check",
  { file, format, strict },
  Effect.fnUntraced(function* ({ file, format, strict }) {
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
).pipe(Command.withDescription("Validate a gateway's file, and warn of settings that defeat each other"))
