import { describe, expect } from "@effect/vitest"
import { Checkpoint } from "@seawall/kernel"
import { FileCheckpointStore } from "@seawall/kernel/files"
import { Effect } from "effect"
import { hash } from "node:crypto"
import * as fs from "node:fs"
import { join } from "node:path"
import { hasSamples, memoryIds, samples } from "./ringkernel.ts"
import { latest, managerOn, temporaryFolder, test } from "./support.ts"

const contentsOf = (name) => Effect.map(Checkpoint.inspect(samples[name].bytes), ({ contents }) => contents)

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
