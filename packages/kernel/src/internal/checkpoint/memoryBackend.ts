import * as Effect from "effect/Effect"
import type { OutgoingFile } from "./format/encode.ts"
import { catchInvalid } from "./format/errors.ts"
import { type Backend, notFound } from "./store.ts"

/** The whole of a file. It throws as its pieces do. */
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
    return file === undefined
      ? Effect.fail(notFound(name))
      : catchInvalid(() => file.slice(0, bytesToRead(file.length)))
  },
  names: Effect.sync(() => Array.from(files.keys())),
  remove: (name) => Effect.sync(() => void files.delete(name)),
  exists: (name) => Effect.sync(() => files.has(name))
})
