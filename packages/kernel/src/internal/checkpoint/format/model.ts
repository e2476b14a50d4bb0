/** The format's constants, and the values that hold a checkpoint in memory. */
import { crc32 } from "node:zlib"
import * as Pipeable from "effect/Pipeable"
import type { Checkpoint, Chunk, Delta } from "../../../Checkpoint.ts"

export const MAGIC = 0x524b434b50543031n
export const VERSION = 1
export const HEADER_SIZE = 64
/** ringkernel counts 8 bytes too few in both size fields of the header. */
export const SIZE_SHORTFALL = 8
export const CHUNK_HEADER_SIZE = 32
/** Where the metadata starts: after the header and the metadata's length. */
export const METADATA_OFFSET: number = HEADER_SIZE + 4
export const Compression = { none: 0, lz4: 1, zstd: 2 } as const

/** The most that Node reads or hashes in one call. */
export const MAX_FILE_SIZE: number = 2 ** 31 - 1
export const MAX_METADATA_SIZE: number = 2 ** 24
export const MAX_CHUNKS: number = 2 ** 20

export const DeltaKey = {
  parent: "ringkernel.delta.parent_digest",
  version: "seawall.delta.version",
  layout: "seawall.delta.layout",
  result: "seawall.delta.result_sha256"
} as const
export const DELTA_VERSION = "1"

export const isDeltaKey = (key: string): boolean => key === DeltaKey.parent || key.startsWith("seawall.delta.")

/** Continues a CRC-32. Given an empty array with no memory behind it, zlib would start again from 0. */
export const crc = (bytes: Uint8Array, running = 0): number => (bytes.length === 0 ? running : crc32(bytes, running))

export const hex32 = (value: number): string => value.toString(16).padStart(8, "0")

export type Contents = Pick<Checkpoint, "metadata" | "chunks" | "createdAtMicros">

const withTag = <const Tag>(_tag: Tag, { metadata, chunks, createdAtMicros }: Contents) =>
  Object.assign(new Pipeable.Class(), { _tag, metadata, chunks, createdAtMicros })

export const checkpointOf = (contents: Contents): Checkpoint => withTag("Checkpoint", contents)

export const deltaOf = (contents: Contents): Delta => withTag("Delta", contents)

/** The values of `ChunkType` that ringkernel knows. The content digest covers exactly these, so they cannot change. */
const KNOWN_TYPES: ReadonlySet<number> = new Set([1, 2, 3, 4, 5, 6, 7, 8, 100])

export const isKnown = (chunk: Chunk): boolean => KNOWN_TYPES.has(chunk.type)

/** The part of a chunk's identity besides its type. Only `Memory` (5) and `Custom` (100) chunks have one. */
export const identifyingId = ({ type, id }: Chunk): bigint => (type === 5 || type === 100 ? id : 0n)

/** Whether one chunk replaces the other. A chunk of an unknown type has no identity. */
export const sameIdentity = (a: Chunk, b: Chunk): boolean =>
  a.type === b.type && isKnown(a) && identifyingId(a) === identifyingId(b)

export const payloadSize = (chunks: ReadonlyArray<Chunk>): number =>
  chunks.reduce((sum, chunk) => sum + chunk.data.length, 0)

/** A plain view of the same memory. Not a `Buffer`, whose `slice` does not copy as users expect. */
export const bytesOf = (view: ArrayBufferView): Uint8Array =>
  new Uint8Array(view.buffer, view.byteOffset, view.byteLength)
