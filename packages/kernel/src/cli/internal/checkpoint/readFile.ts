/** Reads a checkpoint file for the `checkpoint` command. */
import * as fs from "node:fs/promises"
import * as Data from "effect/Data"
import * as Effect from "effect/Effect"
import * as Checkpoint from "../../../Checkpoint.ts"
import { inspect } from "../../../internal/checkpoint/format/decode.ts"
import { catchInvalid } from "../../../internal/checkpoint/format/errors.ts"
import { type Format, printable, printFailure } from "../output.ts"

/** The flags that every subcommand of `checkpoint` has. */
export type Flags = { readonly format: Format; readonly maxBytes: number }

export type FilesInput = Flags & { readonly files: ReadonlyArray<string> }

/** A file that could not be read as a checkpoint. `reason` is the reason of `InvalidCheckpoint`, or `unreadable`. */
export class BadFile extends Data.Error<{ readonly file: string; readonly reason: string; readonly message: string }> {}

export const printBadFile = ({ file, message }: BadFile): Effect.Effect<void> =>
  printFailure(printable(`${file}: ${message}`))

export interface CheckpointFile extends Checkpoint.Inspection {
  readonly file: string
  readonly bytes: Uint8Array
}

export const readCheckpoint: (file: string, maxBytes: number) => Effect.Effect<CheckpointFile, BadFile> =
  Effect.fnUntraced(function* (file, maxBytes) {
    const bad = (reason: string, message: string) => new BadFile({ file, reason, message })
    const unreadable = (cause: unknown) =>
      bad("unreadable", `Cannot read it: ${cause instanceof Error ? cause.message : String(cause)}.`)
    const stats = yield* Effect.tryPromise({ try: () => fs.stat(file), catch: unreadable })
    if (stats.isDirectory()) return yield* bad("unreadable", "This is a folder. Name the .rkcp files in it.")
    if (!stats.isFile()) return yield* bad("unreadable", "This is not a regular file.")
    if (stats.size > maxBytes) {
      return yield* bad("tooLarge", `It takes ${stats.size} bytes, and the limit is ${maxBytes}. See --max-bytes.`)
    }
    const bytes = yield* Effect.tryPromise({ try: () => fs.readFile(file), catch: unreadable })
    const inspection = yield* catchInvalid(() => inspect(bytes, { maxBytes }, "--max-bytes")).pipe(
      Effect.mapError(({ reason, message }) => bad(reason, message))
    )
    return { ...inspection, file, bytes }
  })

export const kindOf = ({ contents }: CheckpointFile): "full" | "delta" => (contents._tag === "Delta" ? "delta" : "full")

const typeNames = new Map<number, string>(Object.entries(Checkpoint.ChunkType).map(([name, type]) => [type, name]))

export const typeName = (type: number): string => typeNames.get(type) ?? `Unknown(${type})`
