/** Reads a configuration file: bytes to text, to YAML, to a tree, to the input of a schema, to its value. */
import { createReadStream } from "node:fs"
import { buffer } from "node:stream/consumers"
import { fileURLToPath } from "node:url"
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import * as Result from "effect/Result"
import type * as Schema from "effect/Schema"
import { decode } from "../diagnostics.ts"
import { type ConfigProblem, type InvalidConfig, invalidConfig } from "../InvalidConfig.ts"
import { coerce, type Coerced } from "../coerce.ts"
import { buildTree } from "./build.ts"
import { MAX_BYTES, toText } from "./encoding.ts"
import { parseDocument } from "./syntax.ts"
import { loadVariables } from "./variables.ts"

export interface LoadedFile<A> {
  readonly source: string
  readonly value: A
  /** Where each part of the value was written. */
  readonly coerced: Coerced
  /** Keeps the values of the file's variables out of a message. */
  readonly redact: (message: string) => string
}

const orInvalid = <A>(result: Result.Result<A, ReadonlyArray<ConfigProblem>>): Effect.Effect<A, InvalidConfig> =>
  Effect.fromResult(Result.mapError(result, invalidConfig))

export const parseFile = Effect.fnUntraced(function* <A>(
  schema: Schema.Codec<A, unknown>,
  content: string | Uint8Array,
  source: string
): Effect.fn.Return<LoadedFile<A>, InvalidConfig> {
  const { text, lossy } = yield* orInvalid(
    Result.mapError(toText(content), (message) => [{ source, path: "", message }])
  )
  const document = yield* orInvalid(parseDocument(text, source))
  const { root, templates } = yield* orInvalid(buildTree(document, lossy))
  const variables = yield* loadVariables(templates)
  const coerced = coerce(schema.ast, root, { path: [], at: root.at }, variables.expand)
  return { source, value: yield* orInvalid(decode(schema, coerced, variables)), coerced, redact: variables.redact }
})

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

/** Reads a file or a pipe, up to one byte past the limit, so that a huge file is never read whole. */
const readBytes = (path: string | URL, source: string): Effect.Effect<Uint8Array, InvalidConfig> =>
  Effect.tryPromise({
    try: async (signal) => buffer(createReadStream(path, { end: MAX_BYTES, signal })),
    catch: (error) => invalidConfig([{ source, path: "", message: reasonFor(error) }])
  })

export const loadFile = Effect.fnUntraced(function* <A>(
  schema: Schema.Codec<A, unknown>,
  path: string | URL
): Effect.fn.Return<LoadedFile<A>, InvalidConfig> {
  const source = typeof path !== "string" && path.protocol === "file:" ? fileURLToPath(path) : String(path)
  return yield* parseFile(schema, yield* readBytes(path, source), source)
})
