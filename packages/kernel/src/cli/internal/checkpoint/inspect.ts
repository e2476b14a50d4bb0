/** `checkpoint inspect`. 64-bit values are decimal strings, which JSON keeps exact. */
import { createHash } from "node:crypto"
import * as Effect from "effect/Effect"
import * as Checkpoint from "../../../Checkpoint.ts"
import { print } from "../output.ts"
import {
  BadFile,
  type CheckpointFile,
  type FilesInput,
  kindOf,
  printBadFile,
  readCheckpoint,
  typeName
} from "./readFile.ts"

/** The most state that `--data` prints, well below the longest string that Node can make. */
const MAX_DATA_BYTES = 2 ** 26

/** The metadata's fixed fields, as they appear in JSON. */
export const metadataJson = ({ hlc, ...metadata }: Checkpoint.Metadata): Record<string, unknown> => ({
  kernelId: metadata.kernelId,
  kernelType: metadata.kernelType,
  currentStep: String(metadata.currentStep),
  gridSize: metadata.gridSize,
  tileSize: metadata.tileSize,
  hlc: { physical: String(hlc.physical), logical: String(hlc.logical), nodeId: String(hlc.nodeId) }
})

const hex = (data: Uint8Array): string => Buffer.from(data.buffer, data.byteOffset, data.length).toString("hex")

const inspectJson = (read: CheckpointFile, withData: boolean): object => {
  const { file, bytes, header, contents, storedSizes } = read
  const { custom } = contents.metadata
  return {
    file,
    kind: kindOf(read),
    fileLength: bytes.length,
    contentDigest: Checkpoint.contentDigest(contents),
    header: {
      ...header,
      magic: `0x${header.magic.toString(16)}`,
      totalSize: Number(header.totalSize),
      createdAtMicros: String(header.createdAtMicros)
    },
    metadata: {
      ...metadataJson(contents.metadata),
      custom: Object.fromEntries(custom),
      customKeyOrderOnDisk: Array.from(custom.keys())
    },
    chunks: contents.chunks.map(({ type, flags, id, data }, index) => ({
      type,
      flags,
      uncompressedSize: data.length,
      compressedSize: storedSizes[index],
      id: String(id),
      ...(withData && { dataHex: hex(data) })
    })),
    sha256: createHash("sha256").update(bytes).digest("hex")
  }
}

const formatMicros = (micros: bigint): string => {
  const date = new Date(Number(micros / 1000n))
  return Number.isNaN(date.getTime()) ? `${micros} microseconds after 1970` : date.toISOString()
}

const inspectText = (read: CheckpointFile, withData: boolean): ReadonlyArray<string> => {
  const { file, bytes, header, contents, storedSizes } = read
  const { kernelId, kernelType, currentStep, gridSize, tileSize, hlc, custom } = contents.metadata
  const compressed = header.compression !== 0
  const row = (label: string, value: unknown) => `  ${label.padEnd(16)}${value}`
  return [
    file,
    row("kind", kindOf(read)),
    row("size", `${bytes.length} bytes${compressed ? ", zstd" : ""}`),
    row("created", formatMicros(header.createdAtMicros)),
    row("content digest", Checkpoint.contentDigest(contents)),
    row("kernel id", JSON.stringify(kernelId)),
    row("kernel type", JSON.stringify(kernelType)),
    row("step", currentStep),
    row("grid", gridSize.join(" x ")),
    row("tile", tileSize.join(" x ")),
    row("clock", `physical ${hlc.physical}, logical ${hlc.logical}, node ${hlc.nodeId}`),
    row("keys", custom.size),
    ...Array.from(custom, ([key, value]) => `    ${JSON.stringify(key)}: ${JSON.stringify(value)}`),
    row("chunks", contents.chunks.length),
    ...contents.chunks.map(({ type, id, data }, index) => {
      const size = `${data.length} bytes${compressed ? `, ${storedSizes[index]} stored` : ""}`
      return `    ${typeName(type).padEnd(19)}id ${String(id).padEnd(22)}${size}${withData ? `  ${hex(data)}` : ""}`
    })
  ]
}

export const inspectFiles = (input: FilesInput & { readonly data: boolean }): Effect.Effect<void> => {
  const { files, data, format, maxBytes } = input
  const inspect = Effect.fnUntraced(function* (file: string) {
    const read = yield* readCheckpoint(file, maxBytes)
    if (data && Checkpoint.totalSize(read.contents) > MAX_DATA_BYTES) {
      return yield* new BadFile({ file, reason: "tooLarge", message: "It holds over 64 MiB, too much for --data." })
    }
    return yield* print(format === "json" ? [JSON.stringify(inspectJson(read, data))] : inspectText(read, data))
  }, Effect.catch(printBadFile))
  return Effect.forEach(files, inspect, { discard: true })
}
