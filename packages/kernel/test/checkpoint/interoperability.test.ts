import { describe, expect } from "@effect/vitest"
import { Checkpoint } from "@seawall/kernel"
import { FileCheckpointStore } from "@seawall/kernel/files"
import { Effect } from "effect"
import * as fs from "node:fs"
import { join } from "node:path"
import { latest, managerOn, temporaryFolder, test } from "./support.ts"

const samples = process.env.SEAWALL_RKCP_SAMPLES
if (!samples) process.stderr.write("Skipped the tests on ringkernel's files: SEAWALL_RKCP_SAMPLES is not set.\n")

const read = (name) => fs.readFileSync(join(samples, name))
const expected = () => JSON.parse(read("expected.json"))
const contentsOf = (name) => Effect.map(Checkpoint.inspect(read(name)), ({ contents }) => contents)

describe.skipIf(!samples)("ringkernel's files, from SEAWALL_RKCP_SAMPLES", () => {
  test("each reads as ringkernel reads it, and is written back byte for byte", function* () {
    const files = Object.entries(expected().files)
    expect(files.length).toBeGreaterThan(4)
    for (const [name, { contentDigest, fileLength, metadata, chunks }] of files) {
      const contents = yield* contentsOf(name)
      const { physical, logical, nodeId } = metadata.hlc
      expect(contents.metadata).toEqual({
        kernelId: metadata.kernelId,
        kernelType: metadata.kernelType,
        currentStep: BigInt(metadata.currentStep),
        gridSize: metadata.gridSize,
        tileSize: metadata.tileSize,
        hlc: { physical: BigInt(physical), logical: BigInt(logical), nodeId: BigInt(nodeId) },
        custom: new Map(Object.entries(metadata.custom))
      })
      expect(
        contents.chunks.map(({ type, id, data }) => [type, String(id), Buffer.from(data).toString("hex")])
      ).toEqual(chunks.map(({ type, id, dataHex }) => [type, id, dataHex]))
      expect([Checkpoint.contentDigest(contents), Checkpoint.totalSize(contents)]).toEqual([contentDigest, fileLength])
      expect(Buffer.from(yield* Checkpoint.encode(contents))).toEqual(read(name))
    }
  })

  test("memory regions get the same ids", function* () {
    const ids = expected().deviceMemoryIds
    const idOf = (name) => String(Checkpoint.addMemory(Checkpoint.make(), name, new Uint8Array()).chunks[0].id)
    expect(Object.keys(ids).map(idOf)).toEqual(Object.values(ids))
  })

  test("its delta applies to its own base and to no other", function* () {
    const [full, changed, delta] = yield* Effect.forEach(["full.rkcp", "changed.rkcp", "delta.rkcp"], contentsOf)
    const applied = yield* Checkpoint.applyDelta(full, delta)
    expect([applied.metadata, applied.chunks]).toEqual([changed.metadata, changed.chunks])
    expect((yield* Effect.flip(Checkpoint.applyDelta(changed, delta))).message).toMatch(/parent digest mismatch/i)
  })

  test("our delta has the chunks and the parent key that its own has", function* () {
    const [full, changed, theirs] = yield* Effect.forEach(["full.rkcp", "changed.rkcp", "delta.rkcp"], contentsOf)
    const ours = yield* Checkpoint.delta(full, changed)
    expect(ours.chunks).toEqual(theirs.chunks)
    expect(Object.fromEntries(ours.metadata.custom)).toMatchObject(Object.fromEntries(theirs.metadata.custom))
  })

  test("its applied result still has the mark of a delta, and is whole only on the caller's word", function* () {
    expect((yield* Effect.flip(Checkpoint.decode(read("applied.rkcp")))).reason).toBe("isDelta")
    const whole = Checkpoint.assumeWhole(yield* contentsOf("applied.rkcp"))
    const changed = yield* contentsOf("changed.rkcp")
    expect([whole.metadata, whole.chunks]).toEqual([changed.metadata, changed.chunks])
  })

  test("the manager resumes from them under ringkernel's names", function* () {
    const directory = yield* temporaryFolder
    fs.writeFileSync(join(directory, "checkpoint_0_step_999.rkcp"), read("full.rkcp"))
    fs.writeFileSync(join(directory, "checkpoint_0_step_1001.rkcp"), read("changed.rkcp"))
    const manager = yield* managerOn(yield* FileCheckpointStore.make({ directory }))
    expect(Checkpoint.contentDigest((yield* latest(manager, 0)).checkpoint)).toBe("4eac1a76")
  })
})
