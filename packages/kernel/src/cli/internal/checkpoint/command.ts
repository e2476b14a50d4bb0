/** The `checkpoint` command: its subcommands and their flags. */
import { SettingsSchema } from "@seawall/core/settings"
import * as Argument from "effect/cli/Argument"
import * as CliError from "effect/cli/CliError"
import * as Command from "effect/cli/Command"
import * as Flag from "effect/cli/Flag"
import * as Effect from "effect/Effect"
import type { Subcommand } from "../../Cli.ts"
import { format } from "../output.ts"
import { diffFiles } from "./diff.ts"
import { inspectFiles } from "./inspect.ts"
import { verifyFiles } from "./verify.ts"

const size = SettingsSchema.size(0)

const parseSize = (value: string): Effect.Effect<number, CliError.CliError> =>
  SettingsSchema.validate(size, /^[\d+][\d.e+]*$/i.test(value) ? Number(value) : value).pipe(
    Effect.mapError(({ problems }) => {
      const expected = problems.map(({ message }) => message.replace(/^must be |, not [^;]*/g, "")).join()
      return new CliError.InvalidValue({ option: "max-bytes", kind: "flag", value, expected })
    })
  )

const common = {
  format,
  maxBytes: Flag.String("max-bytes").pipe(
    Flag.withMetavar("size"),
    Flag.withDescription("The most that a file may take, also decompressed (default 1GiB, at most 2GiB)"),
    Flag.mapEffect(parseSize),
    Flag.withDefault(2 ** 30)
  )
}

const files = Argument.String("file").pipe(Argument.withDescription("A .rkcp file"), Argument.atLeast(1))

const data = Flag.Boolean("data").pipe(Flag.withDescription("Print each chunk's bytes in hex"), Flag.withDefault(false))

const inspect = Command.make("inspect", { files, data, ...common }, inspectFiles).pipe(
  Command.withDescription("Show a checkpoint's header, metadata and chunks")
)

const verify = Command.make("verify", { files, ...common }, verifyFiles).pipe(
  Command.withDescription("Check files, and each delta against its base if that is among them")
)

const diff = Command.make(
  "diff",
  { from: Argument.String("from"), to: Argument.String("to"), ...common },
  diffFiles
).pipe(Command.withDescription("Show how the metadata and chunks of two checkpoints differ"))

export const checkpoint: Subcommand = Command.make("checkpoint").pipe(
  Command.withDescription("Look into checkpoint files"),
  Command.withSubcommands([inspect, verify, diff])
)
