import type { InvalidConfig } from "@seawall/core"
import * as Command from "effect/cli/Command"
import * as Flag from "effect/cli/Flag"
import * as Console from "effect/Console"
import * as Effect from "effect/Effect"
import * as Logger from "effect/Logger"
import * as Result from "effect/Result"
import type { Warning } from "../../GatewayConfig.ts"
import { loadConfig } from "../config/gateway.ts"
import { problemsWithFiles } from "../lint/files.ts"
import { warningsFor } from "../lint/warnings.ts"
import { CommandFailed, file, format, printable } from "../../../../kernel/src/cli/internal/output.ts"

const flags = {
  file,
  format,
  strict: Flag.Boolean("strict").pipe(
    Flag.withDescription("Exit with 1 if there is a warning"),
    Flag.withDefault(false)
  )
}

interface Verdict {
  readonly errors: InvalidConfig["problems"]
  /** The errors, a line each. */
  readonly message: string
  readonly warnings: ReadonlyArray<Warning>
}

const judge = Effect.fnUntraced(function* (source: string): Effect.fn.Return<Verdict> {
  const loaded = yield* Effect.result(loadConfig(source))
  if (Result.isFailure(loaded))
    return { errors: loaded.failure.problems, message: loaded.failure.message, warnings: [] }
  // The readers of files log their doubts, such as a certificate that has expired, as sentences that begin with the key.
  const doubts: Array<Warning> = []
  const listener = Logger.make(({ message }) => {
    const [, path = "", rest = ""] = /^(.*?) (names .*)\.$/s.exec(String(message)) ?? ["", "", String(message)]
    doubts.push({ path, message: rest })
  })
  const problems = yield* Effect.provide(problemsWithFiles(loaded.success), Logger.layer([listener]))
  return {
    errors: problems.map(({ option, message }) => ({ source, path: option, message })),
    message: problems.map(({ option, message }) => printable(`${source}: ${option} ${message}`)).join("\n"),
    warnings: [...doubts, ...warningsFor(loaded.success)]
  }
})

const run = Effect.fnUntraced(function* ({ file, format, strict }: Command.Command.Config.Infer<typeof flags>) {
  const { errors, message, warnings } = yield* judge(file)
  const valid = errors.length === 0
  const count = `${warnings.length} ${warnings.length === 1 ? "warning" : "warnings"}`
  if (format === "json") yield* Console.log(JSON.stringify({ valid, errors, warnings }, undefined, 2))
  else {
    for (const { path, message } of warnings) yield* Console.log(printable(`${file}: warning: ${path} ${message}.`))
    if (valid) yield* Console.log(printable(`${file} is valid${warnings.length > 0 ? `, with ${count}` : ""}.`))
  }
  if (!valid) return yield* new CommandFailed({ message })
  if (strict && warnings.length > 0) return yield* new CommandFailed({ message: "--strict allows no warning." })
})

/** `seawall check FILE`. */
export const check: Command.Command<
  "check",
  Command.Command.Config.Infer<typeof flags>,
  object,
  CommandFailed
> = Command.make("check", flags, run).pipe(
  Command.withDescription("Validate a gateway's file, and warn of settings that defeat each other")
)
