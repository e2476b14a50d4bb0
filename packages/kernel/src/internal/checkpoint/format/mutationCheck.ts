/** Chunks are views of live memory. A seal records what one held, so that a later writer can tell that it has changed. */
import { crc, refuse } from "./errors.ts"
import type { Chunk } from "./model.ts"

const seals = new WeakMap<Chunk, { readonly length: number; readonly checksum: number }>()

/** The same chunk, which can now be encoded only while its bytes stay as they are. */
export const seal = (chunk: Chunk): Chunk => {
  const sealed = { ...chunk }
  seals.set(sealed, { length: chunk.data.length, checksum: crc(chunk.data) })
  return sealed
}

export const refuseChanged = (): never =>
  refuse(
    "changed",
    "The checkpoint's bytes changed while it was being saved, so it was not stored. " +
      "Leave them alone until the save has ended, or give the checkpoint a copy."
  )

export const checkSeal = (chunk: Chunk): void => {
  const sealed = seals.get(chunk)
  if (sealed !== undefined && (sealed.length !== chunk.data.length || sealed.checksum !== crc(chunk.data))) {
    refuseChanged()
  }
}
