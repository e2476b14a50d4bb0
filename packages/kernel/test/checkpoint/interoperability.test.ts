import { describe, expect } from "@effect/vitest"
import { Checkpoint } from "@seawall/kernel"
import { FileCheckpointStore } from "@seawall/kernel/files"
import { Effect } from "effect"
import { execFileSync } from "node:child_process"
import { hash } from "node:crypto"
import * as fs from "node:fs"
import { join } from "node:path"
import { crc32 } from "node:zlib"
import { describeWith } from "../../../../test/support/programs.ts"
import { hasSamples, memoryIds, samples } from "./ringkernel.ts"
import { latest, managerOn, temporaryFolder, test } from "./support.ts"

const contentsOf = (name) => Effect.map(Checkpoint.inspect(samples[name].bytes), ({ contents }) => contents)

const u32 = (...values) => Buffer.concat(values.map((value) => u64(value).subarray(0, 4)))
const u64 = (value) => {
  const bytes = Buffer.alloc(8)
  bytes.writeBigUInt64LE(BigInt(value))
  return bytes
}
const string = (text) => Buffer.concat([u32(Buffer.byteLength(text)), Buffer.from(text)])

/** Writes a file as docs/reference/checkpoint-format.md describes it, with none of Seawall's code. */
const referenceFile = ({ metadata, chunks, createdAtMicros }) => {
  const { kernelId, kernelType, currentStep, gridSize, tileSize, hlc, custom } = metadata
  const fields = Buffer.concat([
    ...[kernelId, kernelType].map(string),
    u64(currentStep),
    u32(...gridSize, ...tileSize),
    ...[hlc.physical, hlc.logical, hlc.nodeId].map(u64),
    u32(custom.size),
    ...[...custom].flat().map(string)
  ])
  const body = Buffer.concat([
    u32(fields.length),
    fields,
    ...chunks.flatMap(({ type, flags, id, data }) => [
      u32(type, flags),
      ...[data.length, data.length, id].map(u64),
      data
    ])
  ])
  const header = [
    Buffer.from("10TPKCKR"),
    u32(1, 56),
    u64(56 + body.length),
    u32(chunks.length, 0, crc32(body), 0),
    u64(createdAtMicros)
  ]
  return Buffer.concat([Buffer.concat(header, 64), body])
}

describe("a file written from the format's description", () => {
  const chunk = (type, id, text) => ({ type, id, flags: 0, data: new TextEncoder().encode(text) })
  const contents = {
    metadata: {
      kernelId: "tide-gauge-ø",
      kernelType: "harbour",
      currentStep: 2n ** 53n + 1n,
      gridSize: [3, 5, 7],
      tileSize: [11, 13, 17],
      hlc: { physical: 19n, logical: 23n, nodeId: 2n ** 64n - 29n },
      custom: new Map(Object.entries({ unit: "metres", remark: "" }))
    },
    chunks: [chunk(1, 0n, "control"), chunk(5, 2n ** 63n, "levels"), chunk(7, 0n, ""), chunk(100, 31n, "extra")],
    createdAtMicros: 37n
  }

  test("is read, and is what Seawall writes for the same contents", function* () {
    const { metadata, chunks, createdAtMicros } = contents
    const read = (yield* Checkpoint.inspect(referenceFile(contents))).contents
    expect([read.metadata, read.chunks, read.createdAtMicros]).toEqual([metadata, chunks, createdAtMicros])
    const written = yield* Checkpoint.encode(Checkpoint.make({ ...metadata, chunks, createdAtMicros }))
    expect(Buffer.from(written)).toEqual(referenceFile(contents))
  })

  test("has the content digest that the description gives", function* () {
    const digested = Buffer.concat(contents.chunks.flatMap(({ type, id, data }) => [u32(type), u64(id), u32(0), data]))
    const read = (yield* Checkpoint.inspect(referenceFile(contents))).contents
    expect(Checkpoint.contentDigest(read)).toBe(crc32(digested).toString(16).padStart(8, "0"))
  })
})

describeWith("openssl", "a memory region's id", (openssl) => {
  test("is SipHash-1-3 of its name and the byte 0xFF, with a key of zeros", function* () {
    const options = [`hexkey:${"0".repeat(32)}`, "size:8", "c-rounds:1", "d-rounds:3"].flatMap((each) => [
      "-macopt",
      each
    ])
    for (const name of ["", "tides", "seven77", "eight888", "høyvann og lavvann"]) {
      const input = Buffer.concat([Buffer.from(name), Buffer.of(0xff)])
      const mac = execFileSync(openssl, ["mac", ...options, "-binary", "SIPHASH"], { input })
      expect(Checkpoint.addMemory(Checkpoint.make(), name, new Uint8Array()).chunks[0].id).toBe(mac.readBigUInt64LE())
    }
  })
})

describe.skipIf(!hasSamples)("ringkernel's files, from SEAWALL_RKCP_SAMPLES", () => {
  for (const [name, { bytes, contentDigest, metadata, chunks }] of Object.entries(samples)) {
    test(`the ${name} sample reads as ringkernel reads it, and is written back byte for byte`, function* () {
      const contents = yield* contentsOf(name)
      expect(contents.metadata).toEqual(metadata)
      expect(contents.chunks).toEqual(chunks)
      expect([Checkpoint.contentDigest(contents), Checkpoint.totalSize(contents)]).toEqual([
        contentDigest,
        bytes.length
      ])
      expect(Buffer.from(yield* Checkpoint.encode(contents))).toEqual(bytes)
    })
  }

  test("a checkpoint made with the same contents encodes to the file that ringkernel wrote", function* () {
    for (const { metadata, chunks, createdAtMicros, sha256 } of [samples.empty, samples.full, samples.changed]) {
      const file = yield* Checkpoint.encode(Checkpoint.make({ ...metadata, chunks, createdAtMicros }))
      expect(hash("sha256", file)).toBe(sha256)
    }
  })

  test("the writer that follows the format's description reproduces them", function* () {
    for (const sample of Object.values(samples)) expect(referenceFile(sample)).toEqual(sample.bytes)
  })

  test("memory regions get the same ids", function* () {
    const idOf = (name) => Checkpoint.addMemory(Checkpoint.make(), name, new Uint8Array()).chunks[0].id
    expect(Object.keys(memoryIds).map(idOf)).toEqual(Object.values(memoryIds))
  })

  test("its delta applies to its own base and to no other", function* () {
    const [full, changed, delta] = yield* Effect.forEach(["full", "changed", "delta"], contentsOf)
    const applied = yield* Checkpoint.applyDelta(full, delta)
    expect([applied.metadata, applied.chunks]).toEqual([changed.metadata, changed.chunks])
    expect((yield* Effect.flip(Checkpoint.applyDelta(changed, delta))).message).toMatch(/parent digest mismatch/i)
  })

  test("our delta has the chunks and the parent key that its own has", function* () {
    const [full, changed, theirs] = yield* Effect.forEach(["full", "changed", "delta"], contentsOf)
    const ours = yield* Checkpoint.delta(full, changed)
    expect(ours.chunks).toEqual(theirs.chunks)
    expect(Object.fromEntries(ours.metadata.custom)).toMatchObject(Object.fromEntries(theirs.metadata.custom))
  })

  test("its applied result keeps the delta's key, and is whole only through assumeWhole", function* () {
    expect((yield* Effect.flip(Checkpoint.decode(samples.applied.bytes))).reason).toBe("isDelta")
    const whole = Checkpoint.assumeWhole(yield* contentsOf("applied"))
    const changed = yield* contentsOf("changed")
    expect([whole.metadata, whole.chunks]).toEqual([changed.metadata, changed.chunks])
  })

  test("the manager resumes from them under ringkernel's names", function* () {
    const directory = yield* temporaryFolder
    fs.writeFileSync(join(directory, "checkpoint_0_step_999.rkcp"), samples.full.bytes)
    fs.writeFileSync(join(directory, "checkpoint_0_step_1001.rkcp"), samples.changed.bytes)
    const manager = yield* managerOn(yield* FileCheckpointStore.make({ directory }))
    expect(Checkpoint.contentDigest((yield* latest(manager, 0)).checkpoint)).toBe("4eac1a76")
  })
})
