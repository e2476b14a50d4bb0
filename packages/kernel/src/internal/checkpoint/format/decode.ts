/** Reads and checks a checkpoint file. */
import { zstdDecompressSync } from "node:zlib"
import type { Chunk, DecodeOptions, Header, Inspection, Metadata, Preamble } from "../../../Checkpoint.ts"
import { classify } from "./delta.ts"
import { u64 } from "./encode.ts"
import { checkSize, fail, quote } from "./errors.ts"
import * as Format from "./model.ts"

const utf8 = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true })

/** Reads fields in order, and never past the end of its bytes. */
class ByteReader {
  private readonly source: Uint8Array
  private readonly view: DataView
  private at = 0

  constructor(source: Uint8Array) {
    this.source = source
    this.view = new DataView(source.buffer, source.byteOffset, source.byteLength)
  }

  get remaining(): number {
    return this.source.length - this.at
  }

  private advance(length: number | bigint, what: string): number {
    if (length > this.remaining) {
      fail("malformed", `The checkpoint's ${what} needs ${length} bytes, and ${this.remaining} are left for it.`)
    }
    const start = this.at
    this.at += Number(length)
    return start
  }

  u32(what: string): number {
    return this.view.getUint32(this.advance(4, what), true)
  }

  u64(what: string): bigint {
    return this.view.getBigUint64(this.advance(8, what), true)
  }

  bytes(length: number | bigint, what: string): Uint8Array {
    const start = this.advance(length, what)
    return this.source.subarray(start, this.at)
  }

  text(what: string): string {
    const bytes = this.bytes(this.u32(what), what)
    try {
      return utf8.decode(bytes)
    } catch {
      return fail("malformed", `The checkpoint's ${what} is not UTF-8.`)
    }
  }
}

const magicBytes = u64(Format.MAGIC, "magic")

const failTruncated = (bytes: Uint8Array, part: string): never =>
  fail("truncated", `The checkpoint is truncated: it ends after ${bytes.length} bytes, inside its ${part}.`)

const readHeader = (bytes: Uint8Array): Header => {
  if (!bytes.subarray(0, magicBytes.length).every((byte, at) => byte === magicBytes[at])) {
    fail("foreign", "This is not a checkpoint: it does not start with the format's magic number.")
  }
  if (bytes.length < 12) failTruncated(bytes, "header")
  const reader = new ByteReader(bytes)
  const magic = reader.u64("header")
  const version = reader.u32("header")
  if (version > Format.VERSION) {
    fail("unsupported", `The checkpoint has format version ${version}, and this release reads 1. Upgrade Seawall.`)
  }
  if (bytes.length < Format.HEADER_SIZE) failTruncated(bytes, "header")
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

  // No checksum covers the header, so check every field that has a known value.
  const failField = (field: string, value: number): never =>
    fail("malformed", `The checkpoint's header is damaged: ${value} is not a valid ${field}.`)
  const { headerSize, compression, flags } = header
  if (version === 0) failField("version", version)
  if (headerSize !== Format.HEADER_SIZE && headerSize !== Format.HEADER_SIZE - Format.SIZE_SHORTFALL) {
    failField("header size", headerSize)
  }
  if (flags !== 0) failField("set of flags", flags)
  if (compression > Format.Compression.zstd) failField("compression", compression)
  for (const byte of reader.bytes(16, "header")) if (byte !== 0) failField("reserved byte", byte)
  if (compression === Format.Compression.lz4) {
    fail("unsupported", "The checkpoint is compressed with lz4, which this release cannot read.")
  }
  return header
}

/** Reads the length of the metadata, then the metadata. */
const readMetadata = (body: ByteReader): Metadata => {
  const bytes = body.bytes(body.u32("metadata length"), "metadata")
  if (bytes.length > Format.MAX_METADATA_SIZE) {
    fail("tooLarge", `The metadata takes ${bytes.length} bytes, over the limit of 16 MiB.`)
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
    if (custom.has(key)) fail("malformed", `The checkpoint's metadata has the key ${quote(key)} twice.`)
    custom.set(key, reader.text("metadata value"))
  }
  if (reader.remaining > 0) fail("malformed", `The checkpoint's metadata has ${reader.remaining} bytes left over.`)

  const version = custom.get(Format.DeltaKey.version) ?? Format.DELTA_VERSION
  if (version !== Format.DELTA_VERSION) {
    fail("unsupported", `The delta has version ${quote(version)}, and this release reads 1. Upgrade Seawall.`)
  }
  return metadata
}

/** Returns how many bytes `readPreamble` needs, given the file's first `METADATA_OFFSET` bytes. */
export const preambleSize = (start: Uint8Array): number => {
  readHeader(start)
  if (start.length < Format.METADATA_OFFSET) failTruncated(start, "metadata")
  const length = new ByteReader(start.subarray(Format.HEADER_SIZE)).u32("metadata length")
  return Format.METADATA_OFFSET + Math.min(length, Format.MAX_METADATA_SIZE)
}

/** Reads the header and metadata, without verifying the checksum. */
export const readPreamble = (start: Uint8Array): Preamble => ({
  header: readHeader(start),
  metadata: readMetadata(new ByteReader(start.subarray(Format.HEADER_SIZE)))
})

/** A chunk whose `data` may still be compressed. */
interface StoredChunk extends Chunk {
  readonly size: number
}

/** Throws unless the file has the length in its header, whose two size fields fall short by the same amount. */
const checkLength = ({ totalSize, headerSize }: Header, length: number): void => {
  const expected = totalSize + BigInt(Format.HEADER_SIZE - headerSize)
  if (expected === BigInt(length)) return
  const sizes = `its header says ${expected} bytes, and there are ${length}`
  if (expected > length) fail("truncated", `The checkpoint is truncated: ${sizes}.`)
  fail("malformed", `The checkpoint is longer than it should be: ${sizes}.`)
}

/** Reads chunks until the bytes end, and only then compares the header's count, which no checksum covers. */
const readChunks = (body: ByteReader, header: Header): ReadonlyArray<StoredChunk> => {
  const chunks: Array<StoredChunk> = []
  while (body.remaining > 0) {
    if (chunks.length === Format.MAX_CHUNKS) fail("tooLarge", `The checkpoint has over ${Format.MAX_CHUNKS} chunks.`)
    const what = `chunk ${chunks.length}`
    const [type, flags] = [body.u32(what), body.u32(what)]
    const [size, stored, id] = [body.u64(what), body.u64(what), body.u64(what)]
    if (header.compression === Format.Compression.none && size !== stored) {
      fail("malformed", `The checkpoint is not compressed, yet ${what} has two sizes: ${size} and ${stored}.`)
    }
    chunks.push({ type, flags, id, size: Number(size), data: body.bytes(stored, what) })
  }
  if (chunks.length !== header.chunkCount) {
    fail("malformed", `The checkpoint's header counts ${header.chunkCount} chunks, and there are ${chunks.length}.`)
  }
  return chunks
}

/** Allocates only what the frame really holds, and stops at the size that the chunk declares. */
const decompress = ({ data, size }: StoredChunk, index: number): Uint8Array => {
  if (size === 0 && data.length === 0) return data
  const wrong = `The checkpoint's chunk ${index} does not decompress to the ${size} bytes that it declares`
  let payload: Uint8Array
  try {
    payload = zstdDecompressSync(data, { maxOutputLength: Math.max(size, 1) })
  } catch (error) {
    const { code = "", message } = error as NodeJS.ErrnoException // zlib throws nothing else.
    // A lack of memory is not damage, and must not make the manager skip a good checkpoint.
    const damaged = code === "ERR_BUFFER_TOO_LARGE" || /^(ZSTD_error_(?!memory)|Z_(BUF|DATA)_ERROR)/.test(code)
    return fail(damaged ? "malformed" : "tooLarge", `${wrong}: ${message}.`)
  }
  return payload.length === size ? Format.bytesOf(payload) : fail("malformed", `${wrong}.`)
}

export const inspect = (input: Uint8Array, options?: DecodeOptions, limitName?: string): Inspection => {
  const bytes = Format.bytesOf(input)
  const header = readHeader(bytes)
  const shortfall = BigInt(bytes.length) - header.totalSize
  if (shortfall !== 0n && shortfall !== BigInt(Format.SIZE_SHORTFALL)) checkLength(header, bytes.length)
  checkSize(bytes.length, options, limitName)
  const checksum = Format.crc(bytes.subarray(Format.HEADER_SIZE))
  if (checksum !== header.checksum) {
    // A file that has lost exactly 8 bytes looked, until now, like one whose header has the true length.
    checkLength(header, bytes.length)
    const sums = `its header says ${Format.hex32(header.checksum)}, and its bytes give ${Format.hex32(checksum)}`
    fail("checksum", `The checkpoint fails its checksum, so it has been altered: ${sums}.`)
  }

  const body = new ByteReader(bytes.subarray(Format.HEADER_SIZE))
  const metadata = readMetadata(body)
  const stored = readChunks(body, header)
  const decompressedSize = stored.reduce((sum, chunk) => sum + chunk.size - chunk.data.length, bytes.length)
  checkSize(decompressedSize, options, limitName)
  const chunks = stored.map((chunk, index): Chunk => {
    const data = header.compression === Format.Compression.zstd ? decompress(chunk, index) : chunk.data
    return { type: chunk.type, id: chunk.id, flags: chunk.flags, data }
  })
  return {
    header,
    contents: classify({ metadata, chunks, createdAtMicros: header.createdAtMicros }),
    storedSizes: stored.map((chunk) => chunk.data.length)
  }
}
