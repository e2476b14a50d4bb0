/**
 * The state of a computation as metadata and chunks of bytes, in the `.rkcp` format that ringkernel also uses.
 *
 * **Example**
 *
 * ```ts
 * import { Checkpoint } from "@seawall/kernel"
 * import { Effect } from "effect"
 *
 * const pressure = new Float64Array(1024)
 * const saved = Checkpoint.make({ kernelId: "wave", currentStep: 42 }).pipe(Checkpoint.addMemory("pressure", pressure))
 *
 * export const roundTrip = Checkpoint.encode(saved).pipe(
 *   Effect.flatMap((bytes) => Checkpoint.decode(bytes)),
 *   Effect.map((loaded) => Checkpoint.getMemory(loaded, "pressure"))
 * )
 * ```
 */
import type { SizeInput } from "@seawall/core"
import * as Effect from "effect/Effect"
import { dual } from "effect/Function"
import * as Option from "effect/Option"
import type { Pipeable } from "effect/Pipeable"
import type { InvalidCheckpoint } from "./CheckpointErrors.ts"
import * as Decode from "./internal/checkpoint/format/decode.ts"
import * as Deltas from "./internal/checkpoint/format/delta.ts"
import * as Digest from "./internal/checkpoint/format/digest.ts"
import * as Encode from "./internal/checkpoint/format/encode.ts"
import { catchInvalid } from "./internal/checkpoint/format/errors.ts"
import { bytesOf, checkpointOf, sameIdentity } from "./internal/checkpoint/format/model.ts"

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
  /** Identifies a memory region or a custom chunk. It is 0 for the other known types. */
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

interface Contents {
  readonly metadata: Metadata
  readonly chunks: ReadonlyArray<Chunk>
  /** Microseconds since the Unix epoch. If it is undefined, encoding writes the `Clock`'s time. */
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

/** The header and metadata of a file, without its chunks. */
export interface Preamble {
  readonly header: Header
  readonly metadata: Metadata
}

/** The limit on what is read. */
export interface DecodeOptions {
  /** The largest file, both as stored and decompressed. Default: 1 GiB, as in ringkernel. */
  readonly maxBytes?: SizeInput | undefined
}

/** How a file is written. */
export interface EncodeOptions extends DecodeOptions {
  /** Default: `none`, because ringkernel cannot read `zstd`. */
  readonly compression?: "none" | "zstd" | undefined
}

/** A file that has passed every check. */
export interface Inspection {
  readonly header: Header
  readonly contents: Checkpoint | Delta
  /** The bytes that each chunk's payload takes in the file. */
  readonly storedSizes: ReadonlyArray<number>
}

/** The contents of a new checkpoint. Each field defaults to empty or zero. */
export interface Options {
  readonly kernelId?: string | undefined
  readonly kernelType?: string | undefined
  readonly currentStep?: number | bigint | undefined
  readonly gridSize?: Metadata["gridSize"] | undefined
  readonly tileSize?: Metadata["tileSize"] | undefined
  readonly hlc?: Metadata["hlc"] | undefined
  readonly custom?: Readonly<Record<string, string>> | ReadonlyMap<string, string> | undefined
  readonly chunks?: ReadonlyArray<Chunk> | undefined
  readonly createdAtMicros?: bigint | undefined
}

const toBigInt = (value: number | bigint, what: string): bigint => {
  if (typeof value === "bigint" || Number.isSafeInteger(value)) return BigInt(value)
  throw new RangeError(`A checkpoint's ${what} must be a safe integer or a bigint, and ${value} is neither.`)
}

/** Makes a checkpoint. It throws a `RangeError` if `currentStep` is a number that is not a safe integer. */
export const make = (options: Options = {}): Checkpoint => {
  const { custom = {} } = options
  return checkpointOf({
    metadata: {
      kernelId: options.kernelId ?? "",
      kernelType: options.kernelType ?? "",
      currentStep: toBigInt(options.currentStep ?? 0n, "currentStep"),
      gridSize: options.gridSize ?? [0, 0, 0],
      tileSize: options.tileSize ?? [0, 0, 0],
      hlc: options.hlc ?? { physical: 0n, logical: 0n, nodeId: 0n },
      custom: new Map<string, string>(Symbol.iterator in custom ? custom : Object.entries(custom))
    },
    chunks: options.chunks ?? [],
    createdAtMicros: options.createdAtMicros
  })
}

/** Returns a checkpoint with one more chunk, or with the chunk of the same identity replaced. No bytes are copied. */
type Add<Args extends ReadonlyArray<unknown>> = {
  (...args: [...Args, data: ArrayBufferView]): (self: Checkpoint) => Checkpoint
  (self: Checkpoint, ...args: [...Args, data: ArrayBufferView]): Checkpoint
}

const put = (self: Checkpoint, type: number, id: bigint, data: ArrayBufferView): Checkpoint => {
  if (!ArrayBuffer.isView(data)) throw new TypeError("A chunk's data must be a typed array, a Buffer or a DataView.")
  const chunk: Chunk = { type, id, flags: 0, data: bytesOf(data) }
  const index = self.chunks.findIndex((other) => sameIdentity(other, chunk))
  return checkpointOf({ ...self, chunks: index < 0 ? [...self.chunks, chunk] : self.chunks.with(index, chunk) })
}

const adder = (type: number): Add<[]> => dual(2, (self: Checkpoint, data: ArrayBufferView) => put(self, type, 0n, data))

/** Adds the control block. */
export const addControlBlock: Add<[]> = adder(ChunkType.ControlBlock)

/** Adds the queue of messages from the host to the kernel. */
export const addHostToKernelQueue: Add<[]> = adder(ChunkType.HostToKernelQueue)

/** Adds the queue of messages from the kernel to the host. */
export const addKernelToHostQueue: Add<[]> = adder(ChunkType.KernelToHostQueue)

/** Adds the state of the clock. */
export const addClockState: Add<[]> = adder(ChunkType.ClockState)

/** Adds a named memory region. */
export const addMemory: Add<[name: string]> = dual(3, (self: Checkpoint, name: string, data: ArrayBufferView) =>
  put(self, ChunkType.Memory, Digest.memoryId(name), data)
)

/** Adds a custom chunk under an id of your choice. */
export const addCustom: Add<[id: number | bigint]> = dual(
  3,
  (self: Checkpoint, id: number | bigint, data: ArrayBufferView) =>
    put(self, ChunkType.Custom, toBigInt(id, "chunk id"), data)
)

/** Every chunk of a type, in order. */
export const getChunks = (self: Checkpoint, type: number): ReadonlyArray<Chunk> =>
  self.chunks.filter((chunk) => chunk.type === type)

/** The bytes of the first chunk of a type, and of an id if one is given. */
export const get = (self: Checkpoint, type: number, id?: number | bigint): Option.Option<Uint8Array> => {
  const wanted = id === undefined ? undefined : toBigInt(id, "chunk id")
  return Option.fromUndefinedOr(getChunks(self, type).find((chunk) => chunk.id === (wanted ?? chunk.id))?.data)
}

/** The bytes of a named memory region. They are not aligned: copy them into a typed array rather than view them. */
export const getMemory = (self: Checkpoint, name: string): Option.Option<Uint8Array> =>
  get(self, ChunkType.Memory, Digest.memoryId(name))

/** The length of the uncompressed file. Throws `InvalidCheckpoint` if the metadata cannot be encoded. */
export const totalSize: (self: Checkpoint | Delta) => number = Encode.totalSize

/** A CRC-32 of the chunks of known types as 8 hex digits, the same as ringkernel's. It leaves out the metadata. */
export const contentDigest: (self: Checkpoint | Delta) => string = Digest.contentDigest

/** Returns the whole file in a new array. A `CheckpointStore` saves without making this copy. */
export const encode = (
  self: Checkpoint | Delta,
  options?: EncodeOptions
): Effect.Effect<Uint8Array, InvalidCheckpoint> =>
  Effect.flatMap(Encode.nowMicros, (now) => catchInvalid(() => Encode.encode(self, now, options)))

/** Reads a whole checkpoint, and fails on a delta. Unless the file is compressed, the chunks are views of `bytes`. */
export const decode = (bytes: Uint8Array, options?: DecodeOptions): Effect.Effect<Checkpoint, InvalidCheckpoint> =>
  catchInvalid(() => Deltas.requireWhole(Decode.inspect(bytes, options).contents))

/** Reads a checkpoint or a delta, with its header. It makes every check that `decode` makes. */
export const inspect = (bytes: Uint8Array, options?: DecodeOptions): Effect.Effect<Inspection, InvalidCheckpoint> =>
  catchInvalid(() => Decode.inspect(bytes, options))

const DigestsKey = "~seawall/Checkpoint/Digests"

/** All that `delta` needs to know of its base. It is for this process only, and not a format to store. */
export interface Fingerprint {
  readonly [DigestsKey]: unknown
}

/** Takes digests of a checkpoint, which can replace it as the base of a delta after its bytes have changed. */
export const fingerprint = (self: Checkpoint): Fingerprint => ({ [DigestsKey]: Digest.digestsOf(self) })

/** What `applyDelta` needs to turn `base` into `next`: the chunks that are new or changed, and the order of all. */
export const delta = (base: Checkpoint | Fingerprint, next: Checkpoint): Effect.Effect<Delta, InvalidCheckpoint> =>
  catchInvalid(() => {
    // Only `fingerprint` writes this key.
    const digests = DigestsKey in base ? (base[DigestsKey] as Digest.Digests) : Digest.digestsOf(base)
    return Deltas.makeDelta(digests, next, next.chunks.map(Digest.chunkDigest))
  })

/** Returns the checkpoint that the delta was made from, or fails if the delta was made against another base. */
export const applyDelta = (base: Checkpoint, delta: Delta): Effect.Effect<Checkpoint, InvalidCheckpoint> =>
  catchInvalid(() => Deltas.applyDelta(base, delta))

/**
 * Treats a delta's chunks as the whole state. When ringkernel applies one of its own deltas, the result keeps the key
 * that marks a delta, and nothing in the file tells the two apart. Use this only for such a file.
 */
export const assumeWhole: (self: Delta) => Checkpoint = Deltas.asWhole
