/** Encodes values so that they come back the same, whatever the database's encoding and collation. */
import { randomBytes } from "node:crypto"

const LONE_SURROGATE = /(\p{Surrogate})/u

/** WTF-8: UTF-8, in which a lone surrogate takes the three bytes that any other code point of its size would. */
export const toBytes = (text: string): Uint8Array => {
  if (!LONE_SURROGATE.test(text)) return Buffer.from(text)
  const parts = text.split(LONE_SURROGATE).map((part, index) => {
    if (index % 2 === 0) return Buffer.from(part)
    const unit = part.charCodeAt(0)
    return Uint8Array.of(0xed, 0x80 | ((unit >> 6) & 0x3f), 0x80 | (unit & 0x3f))
  })
  return Buffer.concat(parts)
}

const bufferOf = (bytes: Uint8Array): Buffer => Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length)

export const fromBytes = (stored: Uint8Array): string => {
  const bytes = bufferOf(stored)
  let [text, from] = ["", 0]
  for (let at = bytes.indexOf(0xed); at >= 0; at = bytes.indexOf(0xed, at + 1)) {
    const [second = 0, third = 0] = [bytes[at + 1], bytes[at + 2]]
    if (second < 0xa0) continue
    text += bytes.toString("utf8", from, at) + String.fromCharCode(0xd000 | ((second & 0x3f) << 6) | (third & 0x3f))
    from = at + 3
  }
  return text + bytes.toString("utf8", from)
}

export const fromHex = (hex: string): Uint8Array => Buffer.from(hex, "hex")

export const toHex = (bytes: Uint8Array): string => bufferOf(bytes).toString("hex")

/** A bound for a column of type bigint. Infinities become the largest numbers that can be stored. */
export const toBound = (bound: number): bigint => BigInt(Math.max(-(2 ** 53), Math.min(Math.ceil(bound), 2 ** 53)))

let lastToken = randomBytes(8).readBigInt64LE()

/** A number that identifies one write, even among other processes' writes of the same content. */
export const newToken = (): bigint => (lastToken = BigInt.asIntN(64, lastToken + 1n))
