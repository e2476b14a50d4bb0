import { describe, expect } from "@effect/vitest"
import { Checkpoint } from "@seawall/kernel"
import { Effect, Option, Result } from "effect"
import { TestClock } from "effect/testing"
import { createHash } from "node:crypto"
import { crc32, zstdCompressSync } from "node:zlib"
import { bytes, forge, seeded, test } from "./support.ts"

const { ChunkType } = Checkpoint

const sample = Checkpoint.make({
  kernelId: "sim",
  currentStep: 3,
  custom: { a: "1", b: "2" },
  createdAtMicros: 5n
}).pipe(Checkpoint.addControlBlock(bytes(1, 2, 3)), Checkpoint.addMemory("field", new Uint8Array(200).fill(9)))
const firstChunkAt = (file) => 68 + Buffer.from(file).readUInt32LE(64)
const refusal = (file, options) => Effect.flip(Checkpoint.decode(file, options))

const texts = ["", "a", "7", "__proto__", "\ufeffmark", "héllo 🌊", "\0\n", "\uffff"]
const randomChunk = (next) => ({
  type: [1, 2, 5, 5, 100, 8, 0, 77, 2 ** 32 - 1][next(9)],
  id: [0n, 1n, 2n ** 64n - 1n][next(3)],
  flags: next(8) === 0 ? 3 : 0,
  data: Uint8Array.from({ length: next(3) * next(20) }, () => next(2))
})
const randomCheckpoint = (next, chunks = Array.from({ length: next(8) }, () => randomChunk(next))) =>
  Checkpoint.make({
    kernelId: texts[next(8)],
    kernelType: texts[next(8)],
    currentStep: BigInt(next(2 ** 32)) << 32n,
    gridSize: [next(2 ** 32), next(9), 0],
    tileSize: [next(9), 1, 2 ** 32 - 1],
    hlc: { physical: BigInt(next(99)), logical: 1n, nodeId: 2n ** 64n - 1n },
    custom: new Map(Array.from({ length: next(5) }, () => [texts[next(8)], texts[next(8)]])),
    createdAtMicros: BigInt(next(1e9)),
    chunks
  })

describe("building a checkpoint", () => {
  test("each kind of chunk is found by its type, name or id", function* () {
    const checkpoint = Checkpoint.make().pipe(
      Checkpoint.addControlBlock(bytes(1)),
      Checkpoint.addHostToKernelQueue(bytes(2)),
      Checkpoint.addKernelToHostQueue(bytes(3)),
      Checkpoint.addClockState(bytes(4)),
      Checkpoint.addMemory("a", bytes(5)),
      Checkpoint.addMemory("b", bytes(6)),
      Checkpoint.addCustom(42, bytes(7)),
      Checkpoint.addCustom(0n, bytes(8))
    )
    expect(checkpoint.chunks.map((chunk) => chunk.type)).toEqual([1, 2, 3, 4, 5, 5, 100, 100])
    expect(Checkpoint.get(checkpoint, ChunkType.ClockState)).toEqual(Option.some(bytes(4)))
    expect(Checkpoint.getMemory(checkpoint, "b")).toEqual(Option.some(bytes(6)))
    expect(Checkpoint.get(checkpoint, ChunkType.Custom, 0)).toEqual(Option.some(bytes(8)))
    expect(Checkpoint.getChunks(checkpoint, ChunkType.Memory)).toHaveLength(2)
    expect(Checkpoint.getMemory(checkpoint, "c")).toEqual(Option.none())
    expect(Checkpoint.totalSize(checkpoint)).toBe((yield* Checkpoint.encode(checkpoint)).length)
  })

  test("adding a region again replaces it in place, and leaves the first checkpoint as it was", function* () {
    const next = Checkpoint.addMemory(Checkpoint.addCustom(sample, 1, bytes(1)), "field", bytes(4))
    expect(next.chunks.map((chunk) => chunk.data.length)).toEqual([3, 1, 1])
    expect(sample.chunks.map((chunk) => chunk.data.length)).toEqual([3, 200])
  })

  test("a view of part of a typed array adds just its bytes, without a copy", function* () {
    const field = new Float64Array([1, 2, 3])
    const { data } = Checkpoint.addMemory(Checkpoint.make(), "f", field.subarray(1, 2)).chunks[0]
    expect([data.buffer === field.buffer, data.byteOffset, data.length]).toEqual([true, 8, 8])
  })

  test("a step that a number cannot hold exactly, and data that is not bytes, are rejected by name", function* () {
    expect(() => Checkpoint.make({ currentStep: 1.5 })).toThrow(/currentStep/)
    expect(() => Checkpoint.make({ currentStep: 2 ** 53 })).toThrow(/currentStep/)
    expect(() => Checkpoint.addMemory(sample, "f", [1, 2])).toThrow(/typed array/)
  })

  test("a value that would not read back the same is not written", function* () {
    for (const [options, named] of [
      [{ currentStep: -1 }, "currentStep"],
      [{ currentStep: 2n ** 64n }, "currentStep"],
      [{ gridSize: [1, 0.5, 1] }, "gridSize"],
      [{ tileSize: [2 ** 32, 1, 1] }, "tileSize"],
      [{ kernelId: "\ud800" }, "kernelId"],
      [{ custom: { count: 3 } }, '"count"'],
      [{ custom: { "ringkernel.delta.parent_digest": "0" } }, "marks a delta"],
      [{ chunks: [{ type: -1, id: 0n, flags: 0, data: bytes() }] }, "chunk type"]
    ]) {
      const error = yield* Effect.flip(Checkpoint.encode(Checkpoint.make(options)))
      expect(error).toMatchObject({ reason: "unencodable", message: expect.stringContaining(named) })
    }
  })

  test("the time of creation comes from the clock", function* () {
    yield* TestClock.setTime(1234)
    const { header } = yield* Checkpoint.inspect(yield* Checkpoint.encode(Checkpoint.make()))
    expect(header.createdAtMicros).toBe(1_234_000n)
  })

  test("an empty chunk does not restart the content digest", function* () {
    const checkpoint = Checkpoint.make().pipe(
      Checkpoint.addControlBlock(bytes(9)),
      Checkpoint.addClockState(new Uint8Array(new ArrayBuffer(0)))
    )
    const zeros = Array(15).fill(0)
    expect(parseInt(Checkpoint.contentDigest(checkpoint), 16)).toBe(crc32(bytes(1, ...zeros, 9, 4, ...zeros)))
  })
})

describe("encoding and decoding", () => {
  test("any checkpoint comes back the same, compressed or not", function* () {
    for (let seed = 0; seed < 300; seed++) {
      const checkpoint = randomCheckpoint(seeded(seed))
      const file = yield* Checkpoint.encode(checkpoint, { compression: seed % 2 ? "zstd" : "none" })
      const decoded = yield* Checkpoint.decode(file)
      expect(decoded, `seed ${seed}`).toEqual(checkpoint)
      expect([...decoded.metadata.custom]).toEqual([...checkpoint.metadata.custom])
    }
  })

  test("decoding copies no payload, wherever the file starts in its buffer", function* () {
    const file = yield* Checkpoint.encode(sample)
    const padded = bytes(0, 0, 0, ...file, 0)
    const decoded = yield* Checkpoint.decode(padded.subarray(3, -1))
    expect(decoded).toEqual(sample)
    expect(decoded.chunks.map((chunk) => chunk.data.buffer === padded.buffer)).toEqual([true, true])
  })

  test("compression is off unless asked for, and then makes the file smaller", function* () {
    const plain = yield* Checkpoint.inspect(yield* Checkpoint.encode(sample))
    const packed = yield* Checkpoint.inspect(yield* Checkpoint.encode(sample, { compression: "zstd" }))
    expect([plain.header.compression, packed.header.compression]).toEqual([0, 2])
    expect(packed.header.totalSize).toBeLessThan(plain.header.totalSize)
  })

  test("true sizes in the header are accepted too", function* () {
    const file = Buffer.from(yield* Checkpoint.encode(sample))
    file.writeUInt32LE(64, 12)
    file.writeBigUInt64LE(BigInt(file.length), 16)
    expect(yield* Checkpoint.decode(file)).toEqual(sample)
  })
})

describe("bad bytes", () => {
  test("a file cut at any length is truncated", function* () {
    const file = yield* Checkpoint.encode(sample)
    for (let length = 0; length < file.length; length++) {
      expect((yield* refusal(file.subarray(0, length))).reason, `length ${length}`).toBe("truncated")
    }
  })

  test("bytes after the end, and another kind of file, are rejected", function* () {
    const file = yield* Checkpoint.encode(sample)
    expect((yield* refusal(bytes(...file, 0))).message).toContain("longer than it should be")
    expect((yield* refusal(Buffer.from("{}"))).reason).toBe("foreign")
  })

  test("no flipped bit changes what is loaded, but for the time of creation", function* () {
    for (const compression of ["none", "zstd"]) {
      const file = yield* Checkpoint.encode(sample, { compression })
      for (let bit = 0; bit < file.length * 8; bit++) {
        const at = bit >> 3
        const result = yield* Effect.result(Checkpoint.decode(file.with(at, file[at] ^ (1 << (bit & 7)))))
        if (Result.isFailure(result)) continue
        // The total size has two right values.
        expect(at === 16 || (at >= 40 && at < 48), `bit ${bit}`).toBe(true)
        expect({ ...result.success, createdAtMicros: 5n }).toEqual({ ...sample })
      }
    }
  })

  test("a changed chunk count does not load with chunks missing", function* () {
    const file = yield* Checkpoint.encode(sample)
    for (const count of [0, 1, 3, 2 ** 32 - 1]) {
      const error = yield* refusal(forge(file, (copy) => copy.writeUInt32LE(count, 24)))
      expect(error).toMatchObject({ reason: "malformed", message: expect.stringContaining(`counts ${count} chunks`) })
    }
  })

  test("a zstd frame as long as its payload is not taken for the payload when the header is altered", function* () {
    const noise = createHash("sha512").update("noise").digest()
    const data = Array.from({ length: 64 }, (_, zeros) => Buffer.concat([noise, Buffer.alloc(zeros)])).find(
      (candidate) => zstdCompressSync(candidate).length === candidate.length
    )
    const file = yield* Checkpoint.encode(Checkpoint.addControlBlock(Checkpoint.make(), data), { compression: "zstd" })
    expect((yield* refusal(file.with(28, 0))).reason).toBe("malformed")
  })

  test("altered bytes with a matching checksum decode to a value or a typed error, never a defect", function* () {
    const reasons = new Set()
    for (let seed = 0; seed < 2000; seed++) {
      const next = seeded(seed)
      const base = randomCheckpoint(next)
      const contents = seed % 3 ? base : yield* Checkpoint.delta(base, randomCheckpoint(next, base.chunks.toReversed()))
      const file = forge(yield* Checkpoint.encode(contents, { compression: seed % 2 ? "zstd" : "none" }), (copy) => {
        for (let edits = 1 + next(3); edits > 0; edits--)
          copy[64 + next(copy.length - 64)] = [0, 255, next(256)][next(3)]
      })
      const result = yield* Checkpoint.inspect(file).pipe(
        Effect.flatMap(({ contents }) =>
          contents._tag === "Delta" ? Checkpoint.applyDelta(base, contents) : Effect.void
        ),
        Effect.result
      )
      if (Result.isFailure(result)) reasons.add(result.failure.reason)
    }
    expect([...reasons]).toEqual(expect.arrayContaining(["malformed", "tooLarge", "wrongBase"]))
  })

  test("huge lengths and counts are held against the bytes that are there", function* () {
    const file = yield* Checkpoint.encode(sample)
    const chunk = firstChunkAt(file)
    for (const edit of [
      (copy) => copy.fill(255, 64, 68),
      (copy) => copy.fill(255, 68, 72),
      (copy) => copy.fill(255, chunk - 24, chunk - 20),
      (copy) => copy.fill(255, chunk + 8, chunk + 24)
    ]) {
      expect((yield* refusal(forge(file, edit))).message).toMatch(/needs \d+ bytes/)
    }
  })

  test("metadata that is not UTF-8, or repeats a key, is rejected", function* () {
    const file = yield* Checkpoint.encode(sample)
    expect((yield* refusal(forge(file, (copy) => copy.fill(255, 72, 73)))).message).toContain("not UTF-8")
    expect((yield* refusal(forge(file, (copy) => copy.write("a", firstChunkAt(file) - 6)))).message).toContain("twice")
  })

  test("the size limit holds for writing, reading and decompressing", function* () {
    const big = Checkpoint.addMemory(Checkpoint.make(), "zeros", new Uint8Array(100_000))
    const maxBytes = Checkpoint.totalSize(big)
    for (const compression of ["none", "zstd"]) {
      const file = yield* Checkpoint.encode(big, { compression, maxBytes })
      yield* Checkpoint.decode(file, { maxBytes })
      expect((yield* refusal(file, { maxBytes: maxBytes - 1 })).reason).toBe("tooLarge")
      expect((yield* Effect.flip(Checkpoint.encode(big, { compression, maxBytes: maxBytes - 1 }))).reason).toBe(
        "tooLarge"
      )
    }
    expect((yield* refusal(yield* Checkpoint.encode(big), { maxBytes: NaN })).reason).toBe("tooLarge")
  })

  test("a chunk that decompresses to more or less than it declares is damaged", function* () {
    const big = Checkpoint.addMemory(Checkpoint.make(), "zeros", new Uint8Array(4_000_000))
    const file = yield* Checkpoint.encode(big, { compression: "zstd" })
    const declaring = (size) => refusal(forge(file, (copy) => copy.writeBigUInt64LE(size, firstChunkAt(file) + 8)))
    for (const size of [0n, 100n, 4_000_001n]) expect((yield* declaring(size)).reason).toBe("malformed")
    expect((yield* declaring(2n ** 40n)).reason).toBe("tooLarge")
    expect((yield* refusal(forge(file, (copy) => copy.fill(0, firstChunkAt(file) + 32)))).reason).toBe("malformed")
  })

  test("a newer version and lz4 are unsupported, which is not damage", function* () {
    const file = yield* Checkpoint.encode(sample)
    expect(yield* refusal(file.with(8, 2))).toMatchObject({
      reason: "unsupported",
      message: expect.stringContaining("version 2")
    })
    expect((yield* refusal(file.with(28, 1))).reason).toBe("unsupported")
    const delta = yield* Checkpoint.delta(sample, sample)
    delta.metadata.custom.set("seawall.delta.version", "2")
    expect((yield* Effect.flip(Checkpoint.inspect(yield* Checkpoint.encode(delta)))).reason).toBe("unsupported")
  })
})

describe("deltas", () => {
  test("applying a delta returns the newer checkpoint, whatever was added, changed, removed, repeated or moved", function* () {
    for (let seed = 0; seed < 400; seed++) {
      const next = seeded(seed)
      const base = randomCheckpoint(next)
      const pick = () => (base.chunks.length > 0 && next(3) ? base.chunks[next(base.chunks.length)] : randomChunk(next))
      const target = randomCheckpoint(next, Array.from({ length: next(8) }, pick))
      const delta = yield* Checkpoint.delta(seed % 2 ? base : Checkpoint.fingerprint(base), target)
      const { contents } = yield* Checkpoint.inspect(yield* Checkpoint.encode(delta))
      expect(contents._tag).toBe("Delta")
      expect(yield* Checkpoint.applyDelta(base, contents), `seed ${seed}`).toEqual(target)
    }
  })

  test("one holds only what changed, even when it is made from the fingerprint of memory that has moved on", function* () {
    const live = bytes(1, 1)
    const checkpoint = Checkpoint.addMemory(sample, "live", live)
    const before = Checkpoint.fingerprint(checkpoint)
    live.fill(2)
    expect((yield* Checkpoint.delta(before, checkpoint)).chunks.map((chunk) => chunk.data)).toEqual([bytes(2, 2)])
  })

  test("one does not load as a whole checkpoint, and its result does", function* () {
    const delta = yield* Checkpoint.delta(sample, Checkpoint.addClockState(sample, bytes(1)))
    expect((yield* refusal(yield* Checkpoint.encode(delta))).reason).toBe("isDelta")
    const applied = yield* Checkpoint.applyDelta(sample, delta)
    expect((yield* Checkpoint.decode(yield* Checkpoint.encode(applied))).metadata).toEqual(sample.metadata)
  })

  test("the result of ringkernel applying one of ours is whole, although it keeps the keys", function* () {
    const target = Checkpoint.addClockState(sample, bytes(1))
    const delta = yield* Checkpoint.delta(sample, target)
    expect(yield* Checkpoint.decode(yield* Checkpoint.encode({ ...delta, chunks: target.chunks }))).toEqual(target)
  })

  test("another base is rejected, even one with the same content digest", function* () {
    const withUnknown = (value) =>
      Checkpoint.make({ chunks: [...sample.chunks, { type: 77, id: 0n, flags: 0, data: bytes(value) }] })
    const delta = yield* Checkpoint.delta(withUnknown(1), withUnknown(1))
    expect(Checkpoint.contentDigest(withUnknown(2))).toBe(Checkpoint.contentDigest(withUnknown(1)))
    for (const base of [Checkpoint.make(), sample, withUnknown(2)]) {
      expect((yield* Effect.flip(Checkpoint.applyDelta(base, delta))).reason).toBe("wrongBase")
    }
  })

  test("a layout cannot use one chunk of the base many times over", function* () {
    const delta = yield* Checkpoint.delta(sample, sample)
    delta.metadata.custom.set("seawall.delta.layout", "1,1,1")
    expect((yield* Effect.flip(Checkpoint.applyDelta(sample, delta))).message).toContain('needs chunk "1"')
  })
})
