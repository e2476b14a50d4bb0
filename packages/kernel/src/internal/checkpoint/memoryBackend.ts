import * as Effect from "effect/Effect"
import type { Outgoing } from "./format/encode.ts"
import { attempt } from "./format/errors.ts"
import { type Backend, notFound } from "./store.ts"

/** The whole of a file. It throws as its pieces do. */
export const gather = ({ length, pieces }: Outgoing): Uint8Array => {
  const file = new Uint8Array(length)
  let at = 0
  for (const piece of pieces) {
    file.set(piece, at)
    at += piece.length
  }
  return file
}

export const memoryBackend = (files: Map<string, Uint8Array> = new Map()): Backend => ({
  write: (name, file) => attempt(() => void files.set(name, gather(file))),
  read(name, count) {
    const file = files.get(name)
    return file === undefined ? Effect.fail(notFound(name)) : attempt(() => file.slice(0, count(file.length)))
  },
  names: Effect.sync(() => Array.from(files.keys())),
  remove: (name) => Effect.sync(() => void files.delete(name)),
  exists: (name) => Effect.sync(() => files.has(name))
})
