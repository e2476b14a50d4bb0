/** Encoding and decoding a checkpoint of 256 MB, beside the least that a checksummed file could cost. */
import { Effect } from "effect"
import { randomFillSync } from "node:crypto"
import { crc32 } from "node:zlib"
import type { Contender, Suite } from "../harness/suite.ts"
import { median, millisOf } from "../harness/timing.ts"

const state = (): Uint8Array => randomFillSync(new Uint8Array(256 * 2 ** 20))

/** The median of five, after one to warm up. */
const typical = async (work: () => unknown): Promise<number> => {
  const times = []
  for (let run = 0; run < 6; run++) {
    globalThis.gc?.()
    times.push(await millisOf(work))
  }
  return median(times.slice(1))
}

const floor = (work: (bytes: Uint8Array) => unknown): Contender => ({
  async run() {
    const bytes = state()
    return { ms: await typical(() => work(bytes)) }
  }
})

const [COPY, CRC] = ["one copy and one crc32", "one crc32"]
const [ENCODE, DECODE] = ["ms to encode", "ms to decode"]

export const suite: Suite = {
  title: "a checkpoint of 256 MB",
  rounds: 5,
  contenders: {
    Seawall: {
      async run() {
        const { Checkpoint } = await import("@seawall/kernel")
        const bytes = state()
        const checkpoint = Checkpoint.addMemory(Checkpoint.make(), "field", bytes)
        const encode = () => Effect.runPromise(Checkpoint.encode(checkpoint))
        const file = await encode()
        const decode = () => Effect.runPromise(Checkpoint.decode(file))
        const [chunk] = (await decode()).chunks
        if (!chunk || Buffer.compare(chunk.data, bytes) !== 0) throw new Error("The state did not come back whole.")
        return { [ENCODE]: await typical(encode), [DECODE]: await typical(decode) }
      }
    },
    [COPY]: floor((bytes) => crc32(bytes.slice())),
    [CRC]: floor(crc32)
  },
  targets: (medianOf) => [
    { claim: `encoding, over ${COPY}`, ratio: medianOf("Seawall", ENCODE) / medianOf(COPY, "ms"), atMost: 1.5 },
    // Decoding makes no copy, so it is held to the checksum alone.
    { claim: `decoding, over ${CRC}`, ratio: medianOf("Seawall", DECODE) / medianOf(CRC, "ms"), atMost: 1.5 }
  ]
}
