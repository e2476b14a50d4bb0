/** How a string is kept so that it comes back the same. */

export type StoredText = string | Uint8Array

// UTF-8 has no lone surrogates, and SQLite's functions and some releases of Node end a text at a NUL.
// oxlint-disable-next-line no-control-regex
const UNSAFE_IN_TEXT = /[\0\p{Surrogate}]/u

/** The string itself, or, if TEXT cannot hold it, a BLOB of its UTF-16LE code units. */
export const toText = (text: string): StoredText => (UNSAFE_IN_TEXT.test(text) ? Buffer.from(text, "utf16le") : text)

export const fromText = (stored: StoredText): string =>
  stored instanceof Uint8Array ? Buffer.from(stored).toString("utf16le") : String(stored)
