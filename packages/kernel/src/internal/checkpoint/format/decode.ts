import { zstdDecompressSync } from "node:zlib"
import { ByteReader } from "./reader.ts"
import { classify } from "./delta.ts"
import * as Format from "./errors.ts"
import { throwInvalid } from "./errors.ts"
import { bytesOf, type Checkpoint, type Chunk, type DecodeOptions, type Delta, type Header } from "./model.ts"
import { readHeader, readMetadata } from "./header.ts"

/** A file that has passed every check. */
export interface Inspection {
  readonly header: Header
  readonly contents: Checkpoint | Delta
  /** The bytes that each chunk's payload takes in the file. */
  readonly storedSizes: ReadonlyArray<number>
}

/** A chunk whose `data` may still be compressed. */
interface StoredChunk extends Chunk {
  readonly size: number
}

/** Refuses a length that the total size does not give, where that falls short by as much as the header size does. */
const checkLength = ({ totalSize, headerSize }: Header, length: number): void => {
  const expected = totalSize + BigInt(Format.HEADER_SIZE - headerSize)
  if (expected === BigInt(length)) return
  const sizes = `its header says ${expected} bytes, and there are ${length}`
  if (expected > length) throwInvalid("truncated", `The checkpoint is truncated: ${sizes}.`)
  throwInvalid("malformed", `The checkpoint is longer than it should be: ${sizes}.`)
}

/** Goes by the bytes that are there, and only then compares the count, which no checksum covers. */
const readChunks = (body: ByteReader, header: Header): ReadonlyArray<StoredChunk> => {
  const chunks: Array<StoredChunk> = []
  while (body.remaining > 0) {
    if (chunks.length === Format.MAX_CHUNKS)
      throwInvalid("tooLarge", `The checkpoint has over ${Format.MAX_CHUNKS} chunks.`)
    const what = `chunk ${chunks.length}`
    const [type, flags, size, stored, id] = [
      body.u32(what),
      body.u32(what),
      body.u64(what),
      body.u64(what),
      body.u64(what)
    ]
    if (header.compression === Format.Compression.none && size !== stored) {
      throwInvalid("malformed", `The checkpoint is not compressed, yet ${what} has two sizes: ${size} and ${stored}.`)
    }
    chunks.push({ type, flags, id, size: Number(size), data: body.bytes(stored, what) })
  }
  if (chunks.length !== header.chunkCount) {
    throwInvalid(
      "malformed",
      `The checkpoint's header counts ${header.chunkCount} chunks, and there are ${chunks.length}.`
    )
  }
  return chunks
}

/** Memory grows with what the frame really gives, and stops at the size that the chunk declares. */
const decompress = ({ data, size }: StoredChunk, index: number): Uint8Array => {
  if (size === 0 && data.length === 0) return data
  const wrong = `The checkpoint's chunk ${index} does not decompress to the ${size} bytes that it declares`
  let payload: Uint8Array
  try {
    payload = zstdDecompressSync(data, { maxOutputLength: Math.max(size, 1) })
  } catch (error) {
    const { code = "", message } = error as NodeJS.ErrnoException // zlib throws nothing else.
    // A lack of memory is no damage, and must not make the manager pass over a good checkpoint.
    const damaged = code === "ERR_BUFFER_TOO_LARGE" || /^(ZSTD_error_(?!memory)|Z_(BUF|DATA)_ERROR)/.test(code)
    return throwInvalid(damaged ? "malformed" : "tooLarge", `${wrong}: ${message}.`)
  }
  return payload.length === size ? bytesOf(payload) : throwInvalid("malformed", `${wrong}.`)
}

export const inspect = (input: Uint8Array, options?: DecodeOptions): Inspection => {
  const bytes = bytesOf(input)
  const header = readHeader(bytes)
  const shortfall = BigInt(bytes.length) - header.totalSize
  if (shortfall !== 0n && shortfall !== BigInt(Format.SIZE_SHORTFALL)) checkLength(header, bytes.length)
  Format.checkSize(bytes.length, options)
  const checksum = Format.crc(bytes.subarray(Format.HEADER_SIZE))
  if (checksum !== header.checksum) {
    // A file that has lost exactly 8 bytes has passed for one whose header gives the true length.
    checkLength(header, bytes.length)
    const sums = `its header says ${Format.hex32(header.checksum)}, and its bytes give ${Format.hex32(checksum)}`
    throwInvalid("checksum", `The checkpoint fails its checksum, so it has been altered: ${sums}.`)
  }

  const body = new ByteReader(bytes.subarray(Format.HEADER_SIZE))
  const metadata = readMetadata(body)
  const stored = readChunks(body, header)
  Format.checkSize(
    stored.reduce((sum, chunk) => sum + chunk.size - chunk.data.length, bytes.length),
    options
  )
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

export const requireWhole = (contents: Checkpoint | Delta): Checkpoint =>
  contents._tag === "Checkpoint"
    ? contents
    : throwInvalid(
        "isDelta",
        "This is a delta, which holds only what changed. Apply it to its base to get the whole state."
      )
