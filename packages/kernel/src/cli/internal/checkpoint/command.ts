/** The `checkpoint` command: its subcommands and their flags. */
import { SettingsSchema } from "@seawall/core/settings"
import * as Argument from "effect/cli/Argument"
import * as CliError from "effect/cli/CliError"
import * as Command from "effect/cli/Command"
import * as Flag from "effect/cli/Flag"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Result from "effect/Result"
import * as Checkpoint from "../../../Checkpoint.ts"
import type { Subcommand } from "../../Cli.ts"
import { format, print, printable, printFailure, printItemFailure, report } from "../output.ts"
import { compare, differenceText } from "./diff.ts"
import { BadFile, readCheckpoint } from "./readFile.ts"
import { inspectJson, inspectText } from "./inspect.ts"
import { verifiedText, verifyAll } from "./verify.ts"

/** The most state that `--data` prints, well below the longest string that Node can make. */
const MAX_DATA_BYTES = 2 ** 26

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

const printBadFile = ({ file, message }: BadFile) => printFailure(printable(`${file}: ${message}`))

const data = Flag.Boolean("data").pipe(Flag.withDescription("Print each chunk's bytes in hex"), Flag.withDefault(false))

const inspect = Command.make("inspect", { files, data, ...common }, ({ files, data, format, maxBytes }) =>
  Effect.forEach(
    files,
    Effect.fnUntraced(function* (file) {
      const read = yield* readCheckpoint(file, maxBytes)
      if (data && Checkpoint.totalSize(read.contents) > MAX_DATA_BYTES) {
        return yield* new BadFile({ file, reason: "tooLarge", message: "It holds over 64 MiB, too much for --data." })
      }
      return yield* print(format === "json" ? [JSON.stringify(inspectJson(read, data))] : inspectText(read, data))
    }, Effect.catch(printBadFile)),
    { discard: true }
  )
).pipe(Command.withDescription("Show a checkpoint's header, metadata and chunks"))

const verify = Command.make(
  "verify",
  { files, ...common },
  Effect.fnUntraced(function* ({ files, format, maxBytes }) {
    for (const result of yield* verifyAll(files, maxBytes)) {
      yield* Result.match(result, {
        onSuccess: (verified) => report(format, { ok: true, ...verified }, () => [verifiedText(verified)]),
        onFailure: ({ file, reason, message }) =>
          printItemFailure(format, { ok: false, file, reason, message }, `${file}: ${message}`)
      })
    }
  })
).pipe(Command.withDescription("Check files, and each delta against its base if that is among them"))

const diff = Command.make(
  "diff",
  { from: Argument.String("from"), to: Argument.String("to"), ...common },
  Effect.fnUntraced(function* ({ from, to, format, maxBytes }) {
    const a = (yield* readCheckpoint(from, maxBytes)).contents
    const b = (yield* readCheckpoint(to, maxBytes)).contents
    const applied =
      a._tag === "Checkpoint" && b._tag === "Delta" ? yield* Effect.option(Checkpoint.applyDelta(a, b)) : Option.none()
    const second = Option.getOrElse(applied, () => b)
    const deltaApplied = Option.isSome(applied)
    const comparedAsStored = [...(a._tag === "Delta" ? [from] : []), ...(second._tag === "Delta" ? [to] : [])]
    const difference = compare(a, second)
    yield* report(format, { from, to, deltaApplied, comparedAsStored, ...difference }, () => [
      ...(deltaApplied ? [`${to} is a delta, and was applied to ${from} first.`] : []),
      ...comparedAsStored.map((file) => `${file} is a delta, and only what it holds is compared.`),
      ...differenceText(difference)
    ])
  }, Effect.catch(printBadFile))
).pipe(Command.withDescription("Show how the metadata and chunks of two checkpoints differ"))

export const checkpoint: Subcommand = Command.make("checkpoint").pipe(
  Command.withDescription("Look into checkpoint files"),
  Command.withSubcommands([inspect, verify, diff])
)
