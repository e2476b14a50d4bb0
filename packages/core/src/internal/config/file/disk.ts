import { createReadStream } from "node:fs"
import { buffer } from "node:stream/consumers"
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import { type InvalidConfig, invalidConfig } from "../InvalidConfig.ts"
import { MAX_BYTES } from "./limits.ts"

const MISSING = "there is no such file; check the path"
const FORBIDDEN = "the file may not be read by this user; check its permissions"

const reasons = new Map<unknown, string>([
  ["ENOENT", MISSING],
  ["ENOTDIR", MISSING],
  ["EISDIR", "this is a folder; give the path of a YAML or JSON file"],
  ["EACCES", FORBIDDEN],
  ["EPERM", FORBIDDEN]
])

const reasonFor = (error: unknown): string => {
  const code = Predicate.hasProperty(error, "code") ? error.code : undefined
  return reasons.get(code) ?? `the file could not be read (${String(code ?? error)})`
}

/** The bytes of a file or a pipe, up to one more than the limit, so that a huge one is never read whole. */
export const readBytes = (path: string | URL, source: string): Effect.Effect<Uint8Array, InvalidConfig> =>
  Effect.tryPromise({
    try: async (signal) => buffer(createReadStream(path, { end: MAX_BYTES, signal })),
    catch: (error) => invalidConfig([{ source, path: "", message: reasonFor(error) }])
  })
