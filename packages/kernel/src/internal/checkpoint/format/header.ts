/** Reads the start of a file: its header and metadata. */
import { ByteReader } from "./reader.ts"
import { u64 } from "./writer.ts"
import * as Format from "./errors.ts"
import { throwInvalid } from "./errors.ts"
import type { Header, Metadata, Preamble } from "./model.ts"

const magicBytes = u64(Format.MAGIC, "magic")

const throwTruncated = (bytes: Uint8Array, part: string): never =>
  throwInvalid("truncated", `The checkpoint is truncated: it ends after ${bytes.length} bytes, inside its ${part}.`)

export const readHeader = (bytes: Uint8Array): Header => {
  if (!bytes.subarray(0, magicBytes.length).every((byte, at) => byte === magicBytes[at])) {
    throwInvalid("foreign", "This is not a checkpoint: it does not start with the format's magic number.")
  }
  if (bytes.length < 12) throwTruncated(bytes, "header")
  const reader = new ByteReader(bytes)
  const magic = reader.u64("header")
  const version = reader.u32("header")
  if (version > Format.VERSION) {
    throwInvalid(
      "unsupported",
      `The checkpoint has format version ${version}, and this release reads 1. Upgrade Seawall.`
    )
  }
  if (bytes.length < Format.HEADER_SIZE) throwTruncated(bytes, "header")
  const header: Header = {
    magic,
    version,
    headerSize: reader.u32("header"),
    totalSize: reader.u64("header"),
    chunkCount: reader.u32("header"),
    compression: reader.u32("header"),
    checksum: reader.u32("header"),
    flags: reader.u32("header"),
    createdAtMicros: reader.u64("header")
  }

  // No checksum covers the header, so every field that has a known value is held to it.
  const wrong = (field: string, value: number): never =>
    throwInvalid("malformed", `The checkpoint's header is damaged: ${value} is not a valid ${field}.`)
  const { headerSize, compression, flags } = header
  if (version === 0) wrong("version", version)
  if (headerSize !== Format.HEADER_SIZE && headerSize !== Format.HEADER_SIZE - Format.SIZE_SHORTFALL) {
    wrong("header size", headerSize)
  }
  if (flags !== 0) wrong("set of flags", flags)
  if (compression > Format.Compression.zstd) wrong("compression", compression)
  for (const byte of reader.bytes(16, "header")) if (byte !== 0) wrong("reserved byte", byte)
  if (compression === Format.Compression.lz4) {
    throwInvalid("unsupported", "The checkpoint is compressed with lz4, which this release cannot read.")
  }
  return header
}

/** Reads the length of the metadata, then the metadata. */
export const readMetadata = (body: ByteReader): Metadata => {
  const bytes = body.bytes(body.u32("metadata length"), "metadata")
  if (bytes.length > Format.MAX_METADATA_SIZE) {
    throwInvalid("tooLarge", `The metadata takes ${bytes.length} bytes, over the limit of 16 MiB.`)
  }
  const reader = new ByteReader(bytes)
  const triple = (what: string) => [reader.u32(what), reader.u32(what), reader.u32(what)] as const
  const custom = new Map<string, string>()
  const metadata: Metadata = {
    kernelId: reader.text("kernel id"),
    kernelType: reader.text("kernel type"),
    currentStep: reader.u64("step"),
    gridSize: triple("grid size"),
    tileSize: triple("tile size"),
    hlc: { physical: reader.u64("clock"), logical: reader.u64("clock"), nodeId: reader.u64("clock") },
    custom
  }
  for (let left = reader.u32("count of keys"); left > 0; left--) {
    const key = reader.text("metadata key")
    if (custom.has(key)) throwInvalid("malformed", `The checkpoint's metadata has the key ${Format.quote(key)} twice.`)
    custom.set(key, reader.text("metadata value"))
  }
  if (reader.remaining > 0)
    throwInvalid("malformed", `The checkpoint's metadata has ${reader.remaining} bytes left over.`)

  const version = custom.get(Format.DeltaKey.version) ?? Format.DELTA_VERSION
  if (version !== Format.DELTA_VERSION) {
    throwInvalid(
      "unsupported",
      `The delta has version ${Format.quote(version)}, and this release reads 1. Upgrade Seawall.`
    )
  }
  return metadata
}

/** How many bytes `readPreamble` wants, given the file's first `METADATA_OFFSET`. */
export const preambleSize = (start: Uint8Array): number => {
  readHeader(start)
  if (start.length < Format.METADATA_OFFSET) throwTruncated(start, "metadata")
  const length = new ByteReader(start.subarray(Format.HEADER_SIZE)).u32("metadata length")
  return Format.METADATA_OFFSET + Math.min(length, Format.MAX_METADATA_SIZE)
}

/** The header and metadata, which the checksum has not vouched for. */
export const readPreamble = (start: Uint8Array): Preamble => ({
  header: readHeader(start),
  metadata: readMetadata(new ByteReader(start.subarray(Format.HEADER_SIZE)))
})
