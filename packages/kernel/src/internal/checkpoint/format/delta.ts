/** Makes a delta between two checkpoints, applies one, and tells one from a whole checkpoint. */
import type { Checkpoint, Chunk, Delta } from "../../../Checkpoint.ts"
import { chunkDigest, contentDigest, type Digests, strongDigest } from "./digest.ts"
import { fail, quote } from "./errors.ts"
import { checkpointOf, type Contents, DeltaKey, deltaOf, isDeltaKey } from "./model.ts"
import * as Format from "./model.ts"

/** In a delta's layout, this stands for the delta's next chunk. Any other item is the index of a chunk of the base. */
const FROM_DELTA = "+"

/** The same metadata and chunks, without the keys that mark a delta. */
export const asWhole = ({ metadata, chunks, createdAtMicros }: Contents): Checkpoint => {
  const custom = new Map(Array.from(metadata.custom).filter(([key]) => !isDeltaKey(key)))
  return checkpointOf({ metadata: { ...metadata, custom }, chunks, createdAtMicros })
}

/** `digests` are those of the chunks of `next`. */
export const makeDelta = (base: Digests, next: Checkpoint, digests: ReadonlyArray<string>): Delta => {
  const reserved = Array.from(next.metadata.custom.keys()).find(isDeltaKey)
  if (reserved) fail("unencodable", `The key ${quote(reserved)} marks a delta, and a whole checkpoint was expected.`)
  const indexOf = new Map(base.chunkDigests.map((digest, index) => [digest, index]))
  // Each chunk of the base is used once at most, so that a small delta cannot stand for a huge checkpoint.
  const layout = digests.map((digest) => {
    const index = indexOf.get(digest)
    indexOf.delete(digest)
    return index ?? FROM_DELTA
  })
  const custom = new Map(next.metadata.custom)
    .set(DeltaKey.parent, base.contentDigest)
    .set(DeltaKey.version, Format.DELTA_VERSION)
    .set(DeltaKey.layout, layout.join(","))
    .set(DeltaKey.result, strongDigest(next.metadata, digests))
  const chunks = next.chunks.filter((_, index) => layout[index] === FROM_DELTA)
  return deltaOf({ metadata: { ...next.metadata, custom }, chunks, createdAtMicros: next.createdAtMicros })
}

const itemsOf = (layout: string): ReadonlyArray<string> =>
  layout === "" ? [] : layout.split(",", Format.MAX_CHUNKS + 1)

const applyLayout = (base: Checkpoint, delta: Delta, layout: string): ReadonlyArray<Chunk> => {
  const failLayout = (): never => fail("malformed", "The delta's layout does not match its chunks.")
  const unused = new Map(base.chunks.map((chunk, index) => [String(index), chunk]))
  let usedFromDelta = 0
  const chunks = itemsOf(layout).map((item) => {
    if (item === FROM_DELTA) return delta.chunks[usedFromDelta++] ?? failLayout()
    const chunk = unused.get(item)
    unused.delete(item)
    return chunk ?? fail("wrongBase", `The delta needs chunk ${quote(item)} of its base, and this base has none.`)
  })
  return usedFromDelta === delta.chunks.length ? chunks : failLayout()
}

/** ringkernel's rule, for its own deltas: a chunk replaces the one of its identity, or else goes at the end. */
const mergeByIdentity = (base: Checkpoint, delta: Delta): ReadonlyArray<Chunk> => {
  const identity = (chunk: Chunk) =>
    Format.isKnown(chunk) ? `${chunk.type}:${Format.identifyingId(chunk)}` : undefined
  const changed = new Map(delta.chunks.filter(Format.isKnown).map((chunk) => [identity(chunk), chunk]))
  const present = new Set(base.chunks.filter(Format.isKnown).map(identity))
  return [
    ...base.chunks.map((chunk) => changed.get(identity(chunk)) ?? chunk),
    ...delta.chunks.filter((chunk) => !present.has(identity(chunk)))
  ]
}

const hasDigest = (self: Checkpoint, digest: string | undefined): boolean =>
  strongDigest(self.metadata, self.chunks.map(chunkDigest)) === digest

export const applyDelta = (base: Checkpoint, delta: Delta): Checkpoint => {
  const { custom } = delta.metadata
  const parent = custom.get(DeltaKey.parent) ?? fail("malformed", "The delta does not name its parent's digest.")
  const actual = contentDigest(base)
  if (parent !== actual) {
    fail("wrongBase", `Parent digest mismatch: the delta was made from ${quote(parent)}, and this base is "${actual}".`)
  }
  if (!custom.has(DeltaKey.version)) return asWhole({ ...delta, chunks: mergeByIdentity(base, delta) })

  const layout = custom.get(DeltaKey.layout) ?? fail("malformed", "The delta has no layout.")
  const next = asWhole({ ...delta, chunks: applyLayout(base, delta, layout) })
  return hasDigest(next, custom.get(DeltaKey.result))
    ? next
    : fail("wrongBase", "Applied to this base, the delta does not give the checkpoint that it was made from.")
}

export const classify = (contents: Contents): Checkpoint | Delta => {
  const { custom } = contents.metadata
  if (!Array.from(custom.keys()).some(isDeltaKey)) return checkpointOf(contents)
  // ringkernel keeps the keys when it applies one of our deltas. That result has more chunks than the delta had.
  const layout = custom.get(DeltaKey.layout)
  if (layout !== undefined && itemsOf(layout).filter((item) => item === FROM_DELTA).length < contents.chunks.length) {
    const whole = asWhole(contents)
    if (hasDigest(whole, custom.get(DeltaKey.result))) return whole
  }
  return deltaOf(contents)
}

export const requireWhole = (contents: Checkpoint | Delta): Checkpoint =>
  contents._tag === "Checkpoint"
    ? contents
    : fail("isDelta", "This is a delta, which holds only what changed. Apply it to its base to get the whole state.")
