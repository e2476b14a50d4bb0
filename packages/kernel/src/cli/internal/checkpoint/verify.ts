/** What `seawall checkpoint verify` finds. It holds two files in memory at most. */
import { Checkpoint } from "@seawall/kernel"
import * as Effect from "effect/Effect"
import * as Result from "effect/Result"
import { BadFile, kindOf, parentOf, readCheckpoint } from "./readFile.ts"

export interface Sound {
  readonly file: string
  readonly kind: "full" | "delta"
  readonly contentDigest: string
  /** For a delta: the digest of the base that it needs. */
  readonly parentDigest?: string | undefined
  /** For a delta: the file that it was applied to, or null if its base was not among those given. */
  readonly base?: string | null
}

const checkAlone = (file: string, maxBytes: number): Effect.Effect<Sound, BadFile> =>
  Effect.map(readCheckpoint(file, maxBytes), (read) => ({
    file,
    kind: kindOf(read),
    contentDigest: Checkpoint.contentDigest(read.contents),
    parentDigest: parentOf(read)
  }))

const checkAgainst = Effect.fnUntraced(function* (sound: Sound, all: ReadonlyArray<Sound>, maxBytes: number) {
  if (sound.kind === "full") return sound
  let refusal: BadFile | undefined
  for (const { file, kind, contentDigest } of all) {
    if (kind !== "full" || contentDigest !== sound.parentDigest) continue
    const base = (yield* readCheckpoint(file, maxBytes)).contents
    const delta = (yield* readCheckpoint(sound.file, maxBytes)).contents
    if (base._tag !== "Checkpoint" || delta._tag !== "Delta") continue
    const applied = yield* Effect.result(Checkpoint.applyDelta(base, delta))
    if (Result.isSuccess(applied)) return { ...sound, base: file }
    const { reason, message } = applied.failure
    refusal = new BadFile({ file: sound.file, reason, message: `${message} The base was ${file}.` })
  }
  return refusal === undefined ? { ...sound, base: null } : yield* refusal
})

/** Checks each file, and applies each delta to its base where that is one of them. */
export const verifyAll: (
  files: ReadonlyArray<string>,
  maxBytes: number
) => Effect.Effect<ReadonlyArray<Result.Result<Sound, BadFile>>> = Effect.fnUntraced(function* (files, maxBytes) {
  const alone = yield* Effect.forEach(files, (file) => Effect.result(checkAlone(file, maxBytes)))
  const all = alone.filter(Result.isSuccess).map((result) => result.success)
  return yield* Effect.forEach(alone, (result) =>
    Effect.result(Effect.flatMap(Effect.fromResult(result), (sound) => checkAgainst(sound, all, maxBytes)))
  )
})

export const soundText = ({ file, kind, contentDigest, parentDigest, base }: Sound): string => {
  if (kind === "full") return `${file}: ok, content digest ${contentDigest}`
  if (base) return `${file}: ok, a delta that applies to ${base}`
  return `${file}: ok as a file; it is a delta, and its base (content digest ${parentDigest}) was not given`
}
