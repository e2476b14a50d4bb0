/** Decodes a file in any Unicode encoding, and normalizes its line endings. */
import * as Result from "effect/Result"

export const MAX_BYTES = 1024 * 1024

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

export const toText = (input: string | Uint8Array): Result.Result<DecodedText, string> => {
  const tooLarge = input.length > MAX_BYTES || (typeof input === "string" && Buffer.byteLength(input) > MAX_BYTES)
  if (tooLarge) return Result.fail("the file is larger than the limit of 1 MiB; check that it is the right file")
  const { text, lossy } = typeof input === "string" ? { text: input, lossy: false } : decodeBytes(input)
  if (text.includes("\0")) return Result.fail("this is not a text file; save it as YAML or JSON in UTF-8")
  // Files that were joined together have a byte-order mark at the start of each part.
  const plain = text.replace(/\r\n?/g, "\n").replace(/^\uFEFF+/gm, "")
  if (plain.trim() === "") return Result.fail("the file is empty; if that is meant, write {} in it")
  return Result.succeed({ text: plain, lossy })
}
