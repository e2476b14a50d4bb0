/** The constants of the file format, and what its reader and writer share. */
import { crc32 } from "node:zlib"
import { SettingsSchema } from "@seawall/core/settings"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { InvalidCheckpoint } from "../../../CheckpointErrors.ts"
import type { DecodeOptions } from "./model.ts"

export const MAGIC = 0x524b434b50543031n
export const VERSION = 1
export const HEADER_SIZE = 64
/** ringkernel counts 8 bytes too few in both size fields of the header. */
export const SIZE_SHORTFALL = 8
export const CHUNK_HEADER_SIZE = 32
/** The header and the length of the metadata. */
export const METADATA_OFFSET: number = HEADER_SIZE + 4
export const Compression = { none: 0, lz4: 1, zstd: 2 } as const

/** The most that Node reads or hashes in one call. */
export const MAX_FILE_SIZE: number = 2 ** 31 - 1
export const MAX_METADATA_SIZE: number = 2 ** 24
export const MAX_CHUNKS: number = 2 ** 20

export const DeltaKey = {
  parent: "ringkernel.delta.parent_digest",
  version: "seawall.delta.version",
  layout: "seawall.delta.layout",
  result: "seawall.delta.result_sha256"
} as const
export const DELTA_VERSION = "1"

export const isDeltaKey = (key: string): boolean => key === DeltaKey.parent || key.startsWith("seawall.delta.")

/** Stops the synchronous reader or writer. `attempt` turns it into a typed failure. */
export const throwInvalid = (reason: InvalidCheckpoint["reason"], message: string): never => {
  throw new InvalidCheckpoint({ reason, message })
}

export const catchInvalidSync = <A>(run: () => A): Exit.Exit<A, InvalidCheckpoint> => {
  try {
    return Exit.succeed(run())
  } catch (error) {
    return error instanceof InvalidCheckpoint ? Exit.fail(error) : Exit.die(error)
  }
}

export const catchInvalid = <A>(run: () => A): Effect.Effect<A, InvalidCheckpoint> =>
  Effect.suspend(() => catchInvalidSync(run))

/** Whether the stored bytes are at fault, rather than this reader or its settings. */
export const isDamage = ({ reason }: InvalidCheckpoint): boolean => reason !== "unsupported" && reason !== "tooLarge"

export const checkSize = (size: number, options: DecodeOptions | undefined): void => {
  const limit = Math.min(SettingsSchema.toBytes(options?.maxBytes ?? 2 ** 30), MAX_FILE_SIZE)
  if (size <= limit) return
  if (Number.isNaN(limit)) {
    throwInvalid("tooLarge", `maxBytes must be a size, such as 64KB or 1 MiB, not ${quote(String(options?.maxBytes))}.`)
  }
  const advice = size <= MAX_FILE_SIZE ? "Raise maxBytes if that is expected." : "Split the state into several."
  throwInvalid("tooLarge", `The checkpoint takes ${size} bytes, and the limit is ${limit}. ${advice}`)
}

/** Continues a CRC-32. Given an empty array with no memory behind it, zlib would start again from 0. */
export const crc = (bytes: Uint8Array, running = 0): number => (bytes.length === 0 ? running : crc32(bytes, running))

export const hex32 = (value: number): string => value.toString(16).padStart(8, "0")

/** Someone else's text as it appears in a message: quoted, short, and with no control character. */
export const quote = (text: string): string =>
  JSON.stringify(text.length > 300 ? `${text.slice(0, 300)}...` : text).replace(
    /[\p{Cc}\p{Bidi_Control}\u2028\u2029]/gu,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`
  )
