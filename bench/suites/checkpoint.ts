/** Encoding and decoding a checkpoint of 256 MB, beside the least that a checksummed file could cost. */
import { Effect } from "effect"
import { randomFillSync } from "node:crypto"
import { crc32 } from "node:zlib"
import type { Suite } from "../harness/suite.ts"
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

const FLOOR = "one copy and one crc32"

export const suite: Suite = {
  title: "a checkpoint of 256 MB",
  rounds: 5,
  contenders: {
    Seawall: {
      async run() {
        const { Checkpoint } = await import("@seawall/kernel")
        const checkpoint = Checkpoint.addMemory(Checkpoint.make(), "field", state())
        const encode = () => Effect.runPromise(Checkpoint.encode(checkpoint))
        const file = await encode()
        return {
          "ms to encode": await typical(encode),
          "ms to decode": await typical(() => Effect.runPromise(Checkpoint.decode(file)))
        }
      }
    },
    [FLOOR]: {
      async run() {
        const bytes = state()
        const millis = await typical(() => crc32(bytes.slice()))
        return { "ms to encode": millis, "ms to decode": millis }
      }
    }
  },
  targets: (medianOf) =>
    ["ms to encode", "ms to decode"].map((measure) => ({
      claim: `${measure}, over ${FLOOR}`,
      ratio: medianOf("Seawall", measure) / medianOf(FLOOR, measure),
      atMost: 1.5
    }))
}
