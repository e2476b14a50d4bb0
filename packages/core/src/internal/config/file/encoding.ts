/** From the bytes of a file, however an editor saved it, to text with plain line feeds. */
import * as Result from "effect/Result"
import { MAX_BYTES, TOO_LARGE } from "./limits.ts"

export interface DecodedText {
  readonly text: string
  /** Whether some bytes made no sense and were replaced by U+FFFD. That does no harm in a comment. */
  readonly lossy: boolean
}

/** By the byte-order mark or, as YAML does without one, by where the zero bytes of the first character are. */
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

export const toText = (input: string | Uint8Array): Result.Result<DecodedText, string> => {
  const tooLarge = input.length > MAX_BYTES || (typeof input === "string" && Buffer.byteLength(input) > MAX_BYTES)
  if (tooLarge) return Result.fail(TOO_LARGE)
  const { text, lossy } = typeof input === "string" ? { text: input, lossy: false } : decodeBytes(input)
  if (text.includes("\0")) return Result.fail("this is not a text file; save it as YAML or JSON in UTF-8")
  // Files that were joined together have a byte-order mark at the start of each part.
  const plain = text.replace(/\r\n?/g, "\n").replace(/^\uFEFF+/gm, "")
  if (plain.trim() === "") return Result.fail("the file is empty; if that is meant, write {} in it")
  return Result.succeed({ text: plain, lossy })
}
