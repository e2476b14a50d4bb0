/** The state of a computation as metadata and chunks of bytes, in the `.rkcp` format that ringkernel also uses. */
import * as Effect from "effect/Effect"
import { dual } from "effect/Function"
import * as Option from "effect/Option"
import type { InvalidCheckpoint } from "./CheckpointErrors.ts"
import type { Inspection } from "./internal/checkpoint/format/decode.ts"
import * as Decode from "./internal/checkpoint/format/decode.ts"
import * as Deltas from "./internal/checkpoint/format/delta.ts"
import { memoryId } from "./internal/checkpoint/format/digest.ts"
import * as Digest from "./internal/checkpoint/format/digest.ts"
import * as Encode from "./internal/checkpoint/format/encode.ts"
import { catchInvalid } from "./internal/checkpoint/format/errors.ts"
import {
  bytesOf,
  type Checkpoint,
  checkpointOf,
  type Chunk,
  ChunkType,
  type DecodeOptions,
  type Delta,
  type EncodeOptions,
  type Metadata,
  sameIdentity
} from "./internal/checkpoint/format/model.ts"

export type { Inspection }
export type { Checkpoint, Chunk, DecodeOptions, Delta, EncodeOptions } from "./internal/checkpoint/format/model.ts"
export type { Header, Metadata, Preamble } from "./internal/checkpoint/format/model.ts"
export { ChunkType }

/** What is left out is empty or zero. */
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

/** Gives a checkpoint with one more chunk, or with the chunk of the same identity replaced. No bytes are copied. */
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
  put(self, ChunkType.Memory, memoryId(name), data)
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
  get(self, ChunkType.Memory, memoryId(name))

/** The length of its file without compression. It throws `InvalidCheckpoint` if the metadata cannot be encoded. */
export const totalSize: (self: Checkpoint | Delta) => number = Encode.totalSize

/** A CRC-32 of the chunks of known types as 8 hex digits, the same as ringkernel's. It leaves out the metadata. */
export const contentDigest: (self: Checkpoint | Delta) => string = Digest.contentDigest

/** The whole file, in a new array. A `CheckpointStore` saves without making this copy. */
export const encode = (
  self: Checkpoint | Delta,
  options?: EncodeOptions
): Effect.Effect<Uint8Array, InvalidCheckpoint> =>
  Effect.flatMap(Encode.nowMicros, (now) => catchInvalid(() => Encode.encode(self, now, options)))

/** Reads a whole checkpoint, and refuses a delta. Unless the file is compressed, the chunks are views of `bytes`. */
export const decode = (bytes: Uint8Array, options?: DecodeOptions): Effect.Effect<Checkpoint, InvalidCheckpoint> =>
  catchInvalid(() => Decode.requireWhole(Decode.inspect(bytes, options).contents))

/** Reads a checkpoint or a delta, with its header. It makes every check that `decode` makes. */
export const inspect = (bytes: Uint8Array, options?: DecodeOptions): Effect.Effect<Inspection, InvalidCheckpoint> =>
  catchInvalid(() => Decode.inspect(bytes, options))

const DigestsKey = "~seawall/Checkpoint/Digests"

/** All that `delta` needs to know of its base. It is for this process only, and not a format to store. */
export interface Fingerprint {
  readonly [DigestsKey]: unknown
}

/** Digests of the checkpoint as it is now, which can stand in for it as the base of a delta once its bytes are gone. */
export const fingerprint = (self: Checkpoint): Fingerprint => ({ [DigestsKey]: Digest.fingerprint(self) })

/** What `applyDelta` needs to turn `base` into `next`: the chunks that are new or changed, and the order of all. */
export const delta = (base: Checkpoint | Fingerprint, next: Checkpoint): Effect.Effect<Delta, InvalidCheckpoint> =>
  catchInvalid(() => {
    // Only `fingerprint` writes this key.
    const digests = DigestsKey in base ? (base[DigestsKey] as Digest.Fingerprint) : Digest.fingerprint(base)
    return Deltas.makeDelta(digests, next, next.chunks.map(Digest.chunkDigest))
  })

/** Gives the checkpoint that the delta was made from, or fails if `base` is not the one that it was made against. */
export const applyDelta = (base: Checkpoint, delta: Delta): Effect.Effect<Checkpoint, InvalidCheckpoint> =>
  catchInvalid(() => Deltas.applyDelta(base, delta))

/**
 * Takes a delta's chunks as the whole state. When ringkernel applies one of its own deltas, the result keeps the mark
 * of a delta, and nothing in the file tells the two apart. Use this only for such a file.
 */
export const assumeWhole: (self: Delta) => Checkpoint = Deltas.asWhole
