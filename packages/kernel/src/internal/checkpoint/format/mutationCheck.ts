/** Chunks are views of live memory. A seal records what one held, so that a later writer can tell that it has changed. */
import { crc, throwInvalid } from "./errors.ts"
import type { Chunk } from "./model.ts"

const recordedChecksums = new WeakMap<Chunk, { readonly length: number; readonly checksum: number }>()

/** The same chunk, which can now be encoded only while its bytes stay as they are. */
export const recordChecksum = (chunk: Chunk): Chunk => {
  const recorded = { ...chunk }
  recordedChecksums.set(recorded, { length: chunk.data.length, checksum: crc(chunk.data) })
  return recorded
}

export const throwChanged = (): never =>
  throwInvalid(
    "changed",
    "The checkpoint's bytes changed while it was being saved, so it was not stored. " +
      "Leave them alone until the save has ended, or give the checkpoint a copy."
  )

export const checkUnchanged = (chunk: Chunk): void => {
  const recorded = recordedChecksums.get(chunk)
  if (recorded !== undefined && (recorded.length !== chunk.data.length || recorded.checksum !== crc(chunk.data))) {
    throwChanged()
  }
}
