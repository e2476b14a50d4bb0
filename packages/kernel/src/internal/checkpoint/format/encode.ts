/** Writes a checkpoint file, and fails on any value that would not read back the same. */
import { constants, zstdCompressSync } from "node:zlib"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import type { Checkpoint, Chunk, Delta, EncodeOptions, Metadata } from "../../../Checkpoint.ts"
import { checkSize, fail, quote } from "./errors.ts"
import { bytesOf, type Contents, payloadSize } from "./model.ts"
import * as Format from "./model.ts"

const failOutOfRange = (what: string, value: unknown, bits: number): never =>
  fail(
    "unencodable",
    `The checkpoint's ${what} is ${String(value)}, and must be a whole number from 0 to 2^${bits} - 1.`
  )

export const u32 = (value: number, what: string): Uint8Array => {
  if (!Number.isInteger(value) || value < 0 || value >= 2 ** 32) failOutOfRange(what, value, 32)
  const bytes = Buffer.allocUnsafe(4)
  bytes.writeUInt32LE(value)
  return bytes
}

export const u64 = (value: bigint, what: string): Uint8Array => {
  if (typeof value !== "bigint" || value !== BigInt.asUintN(64, value)) failOutOfRange(what, value, 64)
  const bytes = Buffer.allocUnsafe(8)
  bytes.writeBigUInt64LE(value)
  return bytes
}

const text = (value: string, what: string): ReadonlyArray<Uint8Array> => {
  if (typeof value !== "string") fail("unencodable", `The checkpoint's ${what} is not a string.`)
  if (/\p{Surrogate}/u.test(value)) {
    fail("unencodable", `The checkpoint's ${what} holds half of a surrogate pair, which UTF-8 cannot store.`)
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
  return bytes.length <= Format.MAX_METADATA_SIZE
    ? bytes
    : fail("tooLarge", `The metadata takes ${bytes.length} bytes, over the limit of 16 MiB. Put state in chunks.`)
}

export const chunkHeader = (chunk: Chunk, storedSize: number): Uint8Array => {
  checkSize(chunk.data.length, { maxBytes: Format.MAX_FILE_SIZE })
  return Buffer.concat([
    u32(chunk.type, "chunk type"),
    u32(chunk.flags, "chunk flags"),
    u64(BigInt(chunk.data.length), "chunk size"),
    u64(BigInt(storedSize), "chunk size"),
    u64(chunk.id, "chunk id")
  ])
}

const recordedChecksums = new WeakMap<Chunk, { readonly length: number; readonly checksum: number }>()

/** A chunk is a view of live memory. Returns a copy of the view that encodes only while its bytes are unchanged. */
export const recordChecksum = (chunk: Chunk): Chunk => {
  const recorded = { ...chunk }
  recordedChecksums.set(recorded, { length: chunk.data.length, checksum: Format.crc(chunk.data) })
  return recorded
}

const failChanged = (): never =>
  fail(
    "changed",
    "The checkpoint's bytes changed while it was being saved, so it was not stored. " +
      "Leave them alone until the save has ended, or give the checkpoint a copy."
  )

const checkUnchanged = (chunk: Chunk): void => {
  const recorded = recordedChecksums.get(chunk)
  if (recorded === undefined) return
  if (recorded.length !== chunk.data.length || recorded.checksum !== Format.crc(chunk.data)) failChanged()
}

/** A file that has been laid out but not copied: its body still points into the checkpoint's own memory. */
interface FileLayout {
  readonly length: number
  readonly body: ReadonlyArray<Uint8Array>
  readonly header: (checksum: number) => Uint8Array
}

/** A file that is ready to be written to a store. */
export interface OutgoingFile {
  readonly length: number
  /**
   * The file, piece by piece. Each piece is valid only until the next is taken. If the checkpoint's bytes have changed,
   * the iterator throws `InvalidCheckpoint` instead of ending, and what was written must be discarded.
   */
  readonly pieces: Iterable<Uint8Array>
}

const PIECE_SIZE = 2 ** 20

export const nowMicros: Effect.Effect<bigint> = Effect.map(Clock.currentTimeNanos, (nanos) => nanos / 1000n)

export const totalSize = ({ metadata, chunks }: Contents): number =>
  Format.METADATA_OFFSET +
  metadataBytes(metadata).length +
  chunks.length * Format.CHUNK_HEADER_SIZE +
  payloadSize(chunks)

const compress = (data: Uint8Array): Uint8Array => {
  if (data.length === 0) return data
  const frame = zstdCompressSync(data)
  // The header has no checksum. If its compression field were zeroed, only unequal sizes would reveal the frame.
  return frame.length !== data.length
    ? frame
    : zstdCompressSync(data, { params: { [constants.ZSTD_c_checksumFlag]: 1 } })
}

const layOut = (self: Checkpoint | Delta, now: bigint, options: EncodeOptions | undefined): FileLayout => {
  const reserved = self._tag === "Checkpoint" && Array.from(self.metadata.custom.keys()).find(Format.isDeltaKey)
  if (reserved) fail("unencodable", `The key ${quote(reserved)} marks a delta, and this is none.`)
  if (self.chunks.length > Format.MAX_CHUNKS) {
    fail("tooLarge", `The checkpoint has ${self.chunks.length} chunks, and the limit is ${Format.MAX_CHUNKS}.`)
  }
  const compression = options?.compression ?? "none"
  if (compression !== "none" && compression !== "zstd") {
    fail("unencodable", `The compression ${quote(String(compression))} is neither none nor zstd.`)
  }
  checkSize(totalSize(self), options)

  const metadata = metadataBytes(self.metadata)
  const body = [u32(metadata.length, "metadata length"), metadata]
  for (const chunk of self.chunks) {
    const stored = compression === "zstd" ? compress(chunk.data) : chunk.data
    body.push(chunkHeader(chunk, stored.length), stored)
  }
  const length = body.reduce((sum, part) => sum + part.length, Format.HEADER_SIZE)
  checkSize(length, options)

  const fields = (checksum: number) => [
    u64(Format.MAGIC, "magic"),
    u32(Format.VERSION, "version"),
    u32(Format.HEADER_SIZE - Format.SIZE_SHORTFALL, "header size"),
    u64(BigInt(length - Format.SIZE_SHORTFALL), "total size"),
    u32(self.chunks.length, "chunk count"),
    u32(Format.Compression[compression], "compression"),
    u32(checksum, "checksum"),
    u32(0, "flags"),
    u64(self.createdAtMicros ?? now, "createdAtMicros")
  ]
  return { length, body, header: (checksum) => Buffer.concat(fields(checksum), Format.HEADER_SIZE) }
}

export const encode = (self: Checkpoint | Delta, now: bigint, options?: EncodeOptions): Uint8Array => {
  const { length, body, header } = layOut(self, now, options)
  const file = bytesOf(Buffer.allocUnsafeSlow(length))
  let at = Format.HEADER_SIZE
  for (const part of body) {
    if (part.length > 0) file.set(part, at)
    at += part.length
  }
  self.chunks.forEach(checkUnchanged)
  file.set(header(Format.crc(file.subarray(Format.HEADER_SIZE))))
  return file
}

/** Each piece is a private copy, so the checksum is of exactly what is written, even if the user changes the source. */
function* copyPieces({ length, body }: FileLayout, header: Uint8Array, checksum: number): Generator<Uint8Array> {
  yield header
  const staging = new Uint8Array(Math.min(PIECE_SIZE, length))
  let [filled, copied, running] = [0, header.length, 0]
  const drain = (): Uint8Array => {
    const piece = staging.subarray(0, filled)
    running = Format.crc(piece, running)
    copied += filled
    filled = 0
    return piece
  }
  for (const part of body) {
    for (let at = 0; at < part.length;) {
      const slice = part.subarray(at, at + staging.length - filled)
      staging.set(slice, filled)
      filled += slice.length
      at += slice.length
      if (filled === staging.length) yield drain()
    }
  }
  yield drain()
  if (copied !== length || running !== checksum) failChanged()
}

/** Lays out the checkpoint as it is now, to be written through a small buffer. */
export const toOutgoingFile = (self: Checkpoint | Delta, now: bigint, options?: EncodeOptions): OutgoingFile => {
  const layout = layOut(self, now, options)
  const checksum = layout.body.reduce((running, part) => Format.crc(part, running), 0)
  self.chunks.forEach(checkUnchanged)
  const header = layout.header(checksum)
  return { length: layout.length, pieces: { [Symbol.iterator]: () => copyPieces(layout, header, checksum) } }
}
