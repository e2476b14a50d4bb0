/** What every checkpoint store shares: names, encoding and limits. A backend only moves bytes. */
import { SettingsSchema } from "@seawall/core/settings"
import * as Effect from "effect/Effect"
import * as Schema from "effect/Schema"
import type { Checkpoint, Delta, EncodeOptions } from "../../Checkpoint.ts"
import { CheckpointStoreError, InvalidCheckpoint } from "../../CheckpointErrors.ts"
import type { Service } from "../../CheckpointStore.ts"
import { inspect, preambleSize, readPreamble } from "./format/decode.ts"
import { nowMicros, type OutgoingFile, toOutgoingFile } from "./format/encode.ts"
import { catchInvalid, checkSize, quote } from "./format/errors.ts"
import { MAX_FILE_SIZE, METADATA_OFFSET } from "./format/model.ts"

/** Where a store keeps its files. Every name that a backend receives is valid. */
export interface Backend {
  readonly write: (name: string, file: OutgoingFile) => Effect.Effect<void, CheckpointStoreError | InvalidCheckpoint>
  /** Returns a copy of the file's first bytes. `bytesToRead` receives the file's length, and throws to reject it. */
  readonly read: (
    name: string,
    bytesToRead: (length: number) => number
  ) => Effect.Effect<Uint8Array, CheckpointStoreError | InvalidCheckpoint>
  readonly names: Effect.Effect<ReadonlyArray<string>, CheckpointStoreError>
  readonly remove: Service["delete"]
  readonly exists: Service["exists"]
}

export const optionFields: SettingsSchema.FieldsOf<EncodeOptions> = {
  compression: Schema.optional(SettingsSchema.oneOf("none", "zstd")),
  maxBytes: Schema.optional(SettingsSchema.size(1, MAX_FILE_SIZE))
}

/** Whether a name is safe for a file on every system. Windows takes those in the second pattern for devices. */
const isValidName = (name: string): boolean =>
  /^[A-Za-z0-9][\w.%~-]{0,239}$/.test(name) && !/^(con|prn|aux|nul|com\d|lpt\d)(\.|$)/i.test(name)

export const notFound = (name: string): CheckpointStoreError =>
  new CheckpointStoreError({ reason: "notFound", message: `There is no checkpoint named ${quote(name)}.` })

const withValidName =
  <Args extends ReadonlyArray<unknown>, A, E>(run: (name: string, ...args: Args) => Effect.Effect<A, E>) =>
  (name: string, ...args: Args): Effect.Effect<A, E | CheckpointStoreError> => {
    if (typeof name === "string" && isValidName(name)) return Effect.suspend(() => run(name, ...args))
    const message =
      `${quote(String(name))} cannot name a checkpoint. Use 1 to 240 ASCII letters, digits and _ - . % ~, ` +
      "starting with a letter or a digit, and no device name such as nul."
    return Effect.fail(new CheckpointStoreError({ reason: "invalidName", message }))
  }

/** Puts the checkpoint's name before the message of an `InvalidCheckpoint`. */
export const prefixErrors =
  (name: string) =>
  <A, E>(self: Effect.Effect<A, E | InvalidCheckpoint>): Effect.Effect<A, E | InvalidCheckpoint> =>
    Effect.mapError(self, (error) =>
      error instanceof InvalidCheckpoint
        ? new InvalidCheckpoint({ reason: error.reason, message: `${name}: ${error.message}` })
        : error
    )

export const makeStore = (backend: Backend, options: EncodeOptions): Service => {
  const wholeFile = (length: number): number => {
    checkSize(length, options)
    return length
  }
  const readStart = (name: string, bytesToRead: number) => backend.read(name, (length) => Math.min(length, bytesToRead))

  return {
    save: withValidName((name, checkpoint: Checkpoint | Delta) =>
      nowMicros.pipe(
        Effect.flatMap((now) => catchInvalid(() => toOutgoingFile(checkpoint, now, options))),
        Effect.flatMap((file) => backend.write(name, file)),
        prefixErrors(name)
      )
    ),
    load: withValidName((name) =>
      backend.read(name, wholeFile).pipe(
        Effect.flatMap((bytes) => catchInvalid(() => inspect(bytes, options).contents)),
        prefixErrors(name)
      )
    ),
    peek: withValidName((name) =>
      readStart(name, METADATA_OFFSET).pipe(
        Effect.flatMap((start) => catchInvalid(() => preambleSize(start))),
        Effect.flatMap((size) => readStart(name, size)),
        Effect.flatMap((start) => catchInvalid(() => readPreamble(start))),
        prefixErrors(name)
      )
    ),
    list: (prefix = "") =>
      Effect.map(backend.names, (names) =>
        names.filter((name) => name.startsWith(prefix) && isValidName(name)).toSorted()
      ),
    delete: withValidName(backend.remove),
    exists: withValidName(backend.exists)
  }
}

/** Copies a file's pieces into one array. Throws if the checkpoint's bytes changed meanwhile. */
export const concatPieces = ({ length, pieces }: OutgoingFile): Uint8Array => {
  const file = new Uint8Array(length)
  let at = 0
  for (const piece of pieces) {
    file.set(piece, at)
    at += piece.length
  }
  return file
}

export const makeMemoryBackend = (files: Map<string, Uint8Array> = new Map()): Backend => ({
  write: (name, file) => catchInvalid(() => void files.set(name, concatPieces(file))),
  read(name, bytesToRead) {
    const file = files.get(name)
    if (file === undefined) return Effect.fail(notFound(name))
    return catchInvalid(() => file.slice(0, bytesToRead(file.length)))
  },
  names: Effect.sync(() => Array.from(files.keys())),
  remove: (name) => Effect.sync(() => void files.delete(name)),
  exists: (name) => Effect.sync(() => files.has(name))
})
