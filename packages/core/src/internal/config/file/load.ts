/** Reads a configuration file: bytes to text, to YAML, to a tree, to the input of a schema, to its value. */
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import * as Result from "effect/Result"
import type * as Schema from "effect/Schema"
import { createReadStream } from "node:fs"
import { buffer } from "node:stream/consumers"
import { fileURLToPath } from "node:url"
import type { InvalidConfig } from "../../../Errors.ts"
import { coerce, type Coerced } from "../coerce.ts"
import { type ConfigProblem, decode, invalidConfig } from "../diagnostics.ts"
import { buildTree } from "./build.ts"
import { parseDocument } from "./syntax.ts"
import { loadVariables } from "./variables.ts"

const MAX_BYTES = 1024 * 1024

interface DecodedText {
  readonly text: string
  /** Whether invalid bytes were replaced by U+FFFD. That is an error in a value, but harmless in a comment. */
  readonly lossy: boolean
}

/** Detects the encoding as YAML does: by the byte-order mark, or else by the zero bytes of the first character. */
const encodingOf = ([a, b, c, d]: Uint8Array): string => {
  if (a === 0 && b === 0) return "utf-32be"
  if (c === 0 && d === 0 && (b === 0 || (a === 0xff && b === 0xfe))) return "utf-32le"
  if (a === 0 || (a === 0xfe && b === 0xff)) return "utf-16be"
  return b === 0 || (a === 0xff && b === 0xfe) ? "utf-16le" : "utf-8"
}

const decodeUtf32 = (bytes: Uint8Array, littleEndian: boolean): DecodedText => {
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.byteLength)
  let text = ""
  for (let offset = 0; offset < bytes.length; offset += 4) {
    const code = offset + 4 <= bytes.length ? view.getUint32(offset, littleEndian) : Infinity
    text += code <= 0x10ffff ? String.fromCodePoint(code) : "\uFFFD"
  }
  return { text, lossy: text.includes("\uFFFD") }
}

const decodeBytes = (bytes: Uint8Array): DecodedText => {
  const encoding = encodingOf(bytes)
  if (encoding.startsWith("utf-32")) return decodeUtf32(bytes, encoding === "utf-32le")
  try {
    return { text: new TextDecoder(encoding, { fatal: true }).decode(bytes), lossy: false }
  } catch {
    return { text: new TextDecoder(encoding).decode(bytes), lossy: true }
  }
}

const toText = (input: string | Uint8Array): Result.Result<DecodedText, string> => {
  const tooLarge = input.length > MAX_BYTES || (typeof input === "string" && Buffer.byteLength(input) > MAX_BYTES)
  if (tooLarge) return Result.fail("the file is larger than the limit of 1 MiB; check that it is the right file")
  const { text, lossy } = typeof input === "string" ? { text: input, lossy: false } : decodeBytes(input)
  if (text.includes("\0")) return Result.fail("this is not a text file; save it as YAML or JSON in UTF-8")
  // Files that were joined together have a byte-order mark at the start of each part.
  const plain = text.replace(/\r\n?/g, "\n").replace(/^\uFEFF+/gm, "")
  if (plain.trim() === "") return Result.fail("the file is empty; if that is meant, write {} in it")
  return Result.succeed({ text: plain, lossy })
}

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
