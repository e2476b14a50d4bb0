/** Writes the format's fields, refusing any value that would not read back the same. */
import { checkSize, MAX_METADATA_SIZE, quote, throwInvalid, MAX_FILE_SIZE } from "./errors.ts"
import type { Chunk, Metadata } from "./model.ts"

const outOfRange = (what: string, value: unknown, bits: number): never =>
  throwInvalid(
    "unencodable",
    `The checkpoint's ${what} is ${String(value)}, and must be a whole number from 0 to 2^${bits} - 1.`
  )

export const u32 = (value: number, what: string): Uint8Array => {
  if (!Number.isInteger(value) || value < 0 || value >= 2 ** 32) outOfRange(what, value, 32)
  const bytes = Buffer.allocUnsafe(4)
  bytes.writeUInt32LE(value)
  return bytes
}

export const u64 = (value: bigint, what: string): Uint8Array => {
  if (typeof value !== "bigint" || value !== BigInt.asUintN(64, value)) outOfRange(what, value, 64)
  const bytes = Buffer.allocUnsafe(8)
  bytes.writeBigUInt64LE(value)
  return bytes
}

const text = (value: string, what: string): ReadonlyArray<Uint8Array> => {
  if (typeof value !== "string") throwInvalid("unencodable", `The checkpoint's ${what} is not a string.`)
  if (/\p{Surrogate}/u.test(value)) {
    throwInvalid("unencodable", `The checkpoint's ${what} holds half of a surrogate pair, which UTF-8 cannot store.`)
  }
  const bytes = Buffer.from(value)
  return [u32(bytes.length, what), bytes]
}

const triple = (size: Metadata["gridSize"], what: string): ReadonlyArray<Uint8Array> =>
  [size[0], size[1], size[2]].map((value) => u32(value, what))

export const metadataBytes = (metadata: Metadata): Uint8Array => {
  const bytes = Buffer.concat([
    ...text(metadata.kernelId, "kernelId"),
    ...text(metadata.kernelType, "kernelType"),
    u64(metadata.currentStep, "currentStep"),
    ...triple(metadata.gridSize, "gridSize"),
    ...triple(metadata.tileSize, "tileSize"),
    u64(metadata.hlc.physical, "hlc.physical"),
    u64(metadata.hlc.logical, "hlc.logical"),
    u64(metadata.hlc.nodeId, "hlc.nodeId"),
    u32(metadata.custom.size, "count of keys"),
    ...Array.from(metadata.custom).flatMap(([key, value]) => [
      ...text(key, "custom key"),
      ...text(value, `value for ${quote(key)}`)
    ])
  ])
  return bytes.length <= MAX_METADATA_SIZE
    ? bytes
    : throwInvalid(
        "tooLarge",
        `The metadata takes ${bytes.length} bytes, over the limit of 16 MiB. Put state in chunks.`
      )
}

export const chunkHeader = (chunk: Chunk, storedSize: number): Uint8Array => {
  checkSize(chunk.data.length, { maxBytes: MAX_FILE_SIZE })
  return Buffer.concat([
    u32(chunk.type, "chunk type"),
    u32(chunk.flags, "chunk flags"),
    u64(BigInt(chunk.data.length), "chunk size"),
    u64(BigInt(storedSize), "chunk size"),
    u64(chunk.id, "chunk id")
  ])
}
