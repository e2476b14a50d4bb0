/** How the synchronous encoder and decoder fail: they throw `InvalidCheckpoint`, which `catchInvalid` makes a failure. */
import { SettingsSchema } from "@seawall/core/settings"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type { DecodeOptions } from "../../../Checkpoint.ts"
import { InvalidCheckpoint } from "../../../CheckpointErrors.ts"
import { MAX_FILE_SIZE } from "./model.ts"

export const fail = (reason: InvalidCheckpoint["reason"], message: string): never => {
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

/** Whether the stored bytes are at fault, rather than this release or its settings. */
export const isDamage = ({ reason }: InvalidCheckpoint): boolean => reason !== "unsupported" && reason !== "tooLarge"

/** `limitName` is how the user sets `maxBytes`, for the advice in the message. */
export const checkSize = (size: number, options: DecodeOptions | undefined, limitName = "maxBytes"): void => {
  const limit = Math.min(SettingsSchema.toBytes(options?.maxBytes ?? 2 ** 30), MAX_FILE_SIZE)
  if (size <= limit) return
  if (Number.isNaN(limit)) {
    fail("tooLarge", `maxBytes must be a size, such as 64KB or 1 MiB, not ${quote(String(options?.maxBytes))}.`)
  }
  const advice = size <= MAX_FILE_SIZE ? `Raise ${limitName} if that is expected.` : "Split the state into several."
  fail("tooLarge", `The checkpoint takes ${size} bytes, and the limit is ${limit}. ${advice}`)
}

/** Untrusted text as it appears in a message: quoted, shortened, and with control characters escaped. */
export const quote = (text: string): string =>
  SettingsSchema.printable(JSON.stringify(text.length > 300 ? `${text.slice(0, 300)}...` : text))
