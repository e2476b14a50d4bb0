/** Reads the files that ringkernel wrote, and what its own reader returned for them. They are not in this repository. */
import * as fs from "node:fs"
import { basename, join } from "node:path"

const folder = process.env.SEAWALL_RKCP_SAMPLES
if (!folder) process.stderr.write("Skipped the tests on ringkernel's files: SEAWALL_RKCP_SAMPLES is not set.\n")

export const hasSamples = Boolean(folder)

const read = (name) => fs.readFileSync(join(folder, name))
const expected = hasSamples ? JSON.parse(read("expected.json")) : { files: {}, deviceMemoryIds: {} }

const toBigInts = (record) => Object.fromEntries(Object.entries(record).map(([key, value]) => [key, BigInt(value)]))

/** The chunk id that ringkernel derives from each name of a memory region. */
export const memoryIds = toBigInts(expected.deviceMemoryIds)

const toMetadata = ({ currentStep, hlc, custom, customKeyOrderOnDisk, ...rest }) => ({
  ...rest,
  currentStep: BigInt(currentStep),
  hlc: toBigInts(hlc),
  custom: new Map(customKeyOrderOnDisk.map((key) => [key, custom[key]]))
})

const toChunk = ({ type, id, flags, dataHex }) => ({
  type,
  id: BigInt(id),
  flags,
  data: Uint8Array.from(Buffer.from(dataHex, "hex"))
})

/** By name. `delta` leads from `full` to `changed`, and `applied` is ringkernel's result of applying it. */
export const samples = Object.fromEntries(
  Object.entries(expected.files).map(([file, { header, metadata, chunks, contentDigest, sha256 }]) => [
    basename(file, ".rkcp"),
    {
      bytes: read(file),
      metadata: toMetadata(metadata),
      chunks: chunks.map(toChunk),
      createdAtMicros: BigInt(header.createdAtMicros),
      contentDigest,
      sha256
    }
  ])
)
