import type { SizeInput } from "@seawall/core"
import { type Pipeable, pipeArguments } from "effect/Pipeable"

/** The chunk types that the format names. Chunks of any other type load and save untouched. */
export const ChunkType = {
  ControlBlock: 1,
  HostToKernelQueue: 2,
  KernelToHostQueue: 3,
  ClockState: 4,
  Memory: 5,
  Routing: 6,
  HaloBuffers: 7,
  Telemetry: 8,
  Custom: 100
} as const

/** One piece of state. */
export interface Chunk {
  readonly type: number
  /** Tells memory regions apart, and custom chunks. It is 0 for the other known types. */
  readonly id: bigint
  /** 0 in every chunk that Seawall or ringkernel makes. */
  readonly flags: number
  /** A view of the bytes that were given or decoded, not a copy. It may start at any offset of its buffer. */
  readonly data: Uint8Array
}

/** What a checkpoint says about itself. */
export interface Metadata {
  readonly kernelId: string
  readonly kernelType: string
  readonly currentStep: bigint
  readonly gridSize: readonly [number, number, number]
  readonly tileSize: readonly [number, number, number]
  /** A hybrid logical clock, with `physical` in microseconds. */
  readonly hlc: { readonly physical: bigint; readonly logical: bigint; readonly nodeId: bigint }
  /** Keys that start with `seawall.` or `ringkernel.` belong to the format. */
  readonly custom: ReadonlyMap<string, string>
}

export interface Contents {
  readonly metadata: Metadata
  readonly chunks: ReadonlyArray<Chunk>
  /** Microseconds since the Unix epoch. Where it is undefined, encoding writes the time of the `Clock`. */
  readonly createdAtMicros: bigint | undefined
}

/** The whole state of a computation at one step. */
export interface Checkpoint extends Contents, Pipeable {
  readonly _tag: "Checkpoint"
}

/** What changed between two checkpoints. It holds no usable state until it is applied to its base. */
export interface Delta extends Contents, Pipeable {
  readonly _tag: "Delta"
}

/** The first 64 bytes of a file, as they were written. */
export interface Header {
  readonly magic: bigint
  readonly version: number
  readonly headerSize: number
  readonly totalSize: bigint
  readonly chunkCount: number
  /** 0 for none, 2 for zstd. */
  readonly compression: number
  readonly checksum: number
  readonly flags: number
  readonly createdAtMicros: bigint
}

/** The start of a file. */
export interface Preamble {
  readonly header: Header
  readonly metadata: Metadata
}

/** The limit on what is read. */
export interface DecodeOptions {
  /** The most bytes that a file may take, both as stored and decompressed. The default is 1 GiB, as in ringkernel. */
  readonly maxBytes?: SizeInput | undefined
}

/** How a file is written. */
export interface EncodeOptions extends DecodeOptions {
  /** The default is `none`, because ringkernel cannot read `zstd`. */
  readonly compression?: "none" | "zstd" | undefined
}

class CheckpointImpl<Tag> implements Contents, Pipeable {
  readonly _tag: Tag
  readonly metadata: Metadata
  readonly chunks: ReadonlyArray<Chunk>
  readonly createdAtMicros: bigint | undefined

  constructor(tag: Tag, contents: Contents) {
    this._tag = tag
    this.metadata = contents.metadata
    this.chunks = contents.chunks
    this.createdAtMicros = contents.createdAtMicros
  }

  pipe() {
    return pipeArguments(this, arguments)
  }
}

export const checkpointOf = (contents: Contents): Checkpoint => new CheckpointImpl("Checkpoint" as const, contents)

export const deltaOf = (contents: Contents): Delta => new CheckpointImpl("Delta" as const, contents)

const knownTypes: ReadonlySet<number> = new Set(Object.values(ChunkType))

export const isKnown = (chunk: Chunk): boolean => knownTypes.has(chunk.type)

/** The part of a chunk's identity besides its type. */
export const identifyingId = ({ type, id }: Chunk): bigint =>
  type === ChunkType.Memory || type === ChunkType.Custom ? id : 0n

/** Whether one chunk takes the place of the other. A chunk of an unknown type has no identity. */
export const sameIdentity = (a: Chunk, b: Chunk): boolean =>
  a.type === b.type && isKnown(a) && identifyingId(a) === identifyingId(b)

export const payloadSize = (chunks: ReadonlyArray<Chunk>): number =>
  chunks.reduce((sum, chunk) => sum + chunk.data.length, 0)

/** A plain view of the same memory. (A `Buffer` would do, but its `slice` does not copy as a reader expects.) */
export const bytesOf = (view: ArrayBufferView): Uint8Array =>
  new Uint8Array(view.buffer, view.byteOffset, view.byteLength)
