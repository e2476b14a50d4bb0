/** `checkpoint verify`. It holds at most two files in memory. */
import * as Effect from "effect/Effect"
import * as Result from "effect/Result"
import * as Checkpoint from "../../../Checkpoint.ts"
import { DeltaKey } from "../../../internal/checkpoint/format/model.ts"
import { printItemFailure, report } from "../output.ts"
import { BadFile, type FilesInput, kindOf, readCheckpoint } from "./readFile.ts"

interface VerifiedFile {
  readonly file: string
  readonly kind: "full" | "delta"
  readonly contentDigest: string
  /** For a delta: the digest of the base that it needs. */
  readonly parentDigest?: string | undefined
  /** For a delta: the file that it was applied to, or null if its base was not among the files. */
  readonly base?: string | null
}

const verifyFile = (file: string, maxBytes: number): Effect.Effect<VerifiedFile, BadFile> =>
  Effect.map(readCheckpoint(file, maxBytes), (read) => ({
    file,
    kind: kindOf(read),
    contentDigest: Checkpoint.contentDigest(read.contents),
    parentDigest: read.contents.metadata.custom.get(DeltaKey.parent)
  }))

const verifyAgainstBase = Effect.fnUntraced(function* (
  verified: VerifiedFile,
  all: ReadonlyArray<VerifiedFile>,
  maxBytes: number
) {
  if (verified.kind === "full") return verified
  let failure: BadFile | undefined
  for (const { file, kind, contentDigest } of all) {
    if (kind !== "full" || contentDigest !== verified.parentDigest) continue
    const base = (yield* readCheckpoint(file, maxBytes)).contents
    const delta = (yield* readCheckpoint(verified.file, maxBytes)).contents
    if (base._tag !== "Checkpoint" || delta._tag !== "Delta") continue
    const applied = yield* Effect.result(Checkpoint.applyDelta(base, delta))
    if (Result.isSuccess(applied)) return { ...verified, base: file }
    const { reason, message } = applied.failure
    failure = new BadFile({ file: verified.file, reason, message: `${message} The base was ${file}.` })
  }
  return failure === undefined ? { ...verified, base: null } : yield* failure
})

const verifiedText = ({ file, kind, contentDigest, parentDigest, base }: VerifiedFile): string => {
  if (kind === "full") return `${file}: ok, content digest ${contentDigest}`
  if (base) return `${file}: ok, a delta that applies to ${base}`
  return `${file}: ok as a file; it is a delta, and its base (content digest ${parentDigest}) was not given`
}

/** Checks each file, and applies each delta to its base if the base is among the files. */
export const verifyFiles = Effect.fnUntraced(function* (input: FilesInput): Effect.fn.Return<void> {
  const { files, format, maxBytes } = input
  const results = yield* Effect.forEach(files, (file) => Effect.result(verifyFile(file, maxBytes)))
  const all = results.filter(Result.isSuccess).map((result) => result.success)
  for (const result of results) {
    yield* Effect.fromResult(result).pipe(
      Effect.flatMap((verified) => verifyAgainstBase(verified, all, maxBytes)),
      Effect.flatMap((verified) => report(format, { ok: true, ...verified }, () => [verifiedText(verified)])),
      Effect.catch(({ file, reason, message }) =>
        printItemFailure(format, { ok: false, file, reason, message }, `${file}: ${message}`)
      )
    )
  }
})
