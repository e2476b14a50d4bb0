/** How a string is kept so that it comes back the same. */

export type Text = string | Uint8Array

// UTF-8 has no lone surrogates, and SQLite's functions and some releases of Node end a text at a NUL.
// oxlint-disable-next-line no-control-regex
const awkward = /[\0\p{Surrogate}]/u

/** The string itself, or, if TEXT cannot hold it, a BLOB of its UTF-16LE code units. */
export const toText = (text: string): Text => (awkward.test(text) ? Buffer.from(text, "utf16le") : text)

export const fromText = (stored: Text): string =>
  stored instanceof Uint8Array ? Buffer.from(stored).toString("utf16le") : String(stored)
