import { it } from "@effect/vitest"
import { Checkpoint, CheckpointManager, CheckpointStore } from "@seawall/kernel"
import { Effect, Logger, Option } from "effect"
import * as fs from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { crc32 } from "node:zlib"

export const test = (name, body) => it.effect(name, () => Effect.gen(body))

export const bytes = (...values) => Uint8Array.from(values)

/** A seeded source of whole numbers below a bound. */
export const seeded = (seed) => {
  let state = Math.imul(seed + 1, 0x9e3779b1) || 1
  return (bound) => {
    state ^= state << 13
    state ^= state >>> 17
    state ^= state << 5
    return (state >>> 0) % bound
  }
}

/** A copy of a file after an edit, with its size and checksum put right, so that the checks behind them are reached. */
export const forge = (file, edit) => {
  const copy = Buffer.from(file)
  const result = edit(copy)
  const edited = result instanceof Uint8Array ? result : copy
  edited.writeBigUInt64LE(BigInt(edited.length - 8), 16)
  edited.writeUInt32LE(crc32(edited.subarray(64)), 32)
  return edited
}

export const temporaryFolder = Effect.acquireRelease(
  Effect.sync(() => fs.mkdtempSync(join(tmpdir(), "seawall-checkpoints-"))),
  (folder) => Effect.sync(() => fs.rmSync(folder, { recursive: true, force: true }))
)

/** A large region that never changes and a small one that records the step, so deltas are worth writing. */
export const stateAt = (step, mark = step) =>
  Checkpoint.make({ kernelId: "job", currentStep: step }).pipe(
    Checkpoint.addMemory("fixed", new Uint8Array(512).fill(7)),
    Checkpoint.addMemory("mark", bytes(mark))
  )

export const markOf = (checkpoint) => Option.getOrThrow(Checkpoint.getMemory(checkpoint, "mark"))[0]

export const managerOn = (store, options) =>
  Effect.provideService(CheckpointManager.make(options), CheckpointStore.CheckpointStore, store)

export const latest = (manager, actor, options) => Effect.map(manager.loadLatest(actor, options), Option.getOrThrow)

/** Runs a test with the warnings that it logs. */
export const testLogged = (name, body) =>
  it.effect(name, () => {
    const warnings = []
    const logger = Logger.make(({ logLevel, message }) => logLevel === "Warn" && warnings.push(message.join(" ")))
    return Effect.provide(
      Effect.gen(() => body(warnings)),
      Logger.layer([logger])
    )
  })
