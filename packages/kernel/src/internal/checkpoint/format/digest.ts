/** The format's hashes: the digests of chunks and checkpoints, and the ids of memory regions. */
import { createHash } from "node:crypto"
import type { Chunk, Metadata } from "../../../Checkpoint.ts"
import { chunkHeader, metadataBytes, u32, u64 } from "./encode.ts"
import { type Contents, crc, hex32, identifyingId, isKnown } from "./model.ts"

/** ringkernel's digest: a CRC-32 of the chunks of known types, as 8 hex digits. It leaves out the metadata. */
export const contentDigest = ({ chunks }: Pick<Contents, "chunks">): string =>
  hex32(
    chunks.filter(isKnown).reduce((running, chunk) => {
      const identity = Buffer.concat([u32(chunk.type, "chunk type"), u64(identifyingId(chunk), "chunk id")], 16)
      return crc(chunk.data, crc(identity, running))
    }, 0)
  )

/** SHA-256 of a chunk as an uncompressed file holds it, in hex. */
export const chunkDigest = (chunk: Chunk): string =>
  createHash("sha256").update(chunkHeader(chunk, chunk.data.length)).update(chunk.data).digest("hex")

/** SHA-256 of the metadata, with its keys in the order of their bytes, and then of each chunk's digest. */
export const strongDigest = (metadata: Metadata, chunkDigests: ReadonlyArray<string>): string => {
  const entries = Array.from(metadata.custom).toSorted(([a], [b]) => Buffer.compare(Buffer.from(a), Buffer.from(b)))
  const hash = createHash("sha256").update(metadataBytes({ ...metadata, custom: new Map(entries) }))
  for (const digest of chunkDigests) hash.update(digest, "hex")
  return hash.digest("hex")
}

/** All that a delta needs to know of its base, so that the base's bytes need not be kept. */
export interface Digests {
  readonly contentDigest: string
  readonly chunkDigests: ReadonlyArray<string>
}

export const digestsOf = (self: Contents): Digests => ({
  contentDigest: contentDigest(self),
  chunkDigests: self.chunks.map(chunkDigest)
})

const wrap = (value: bigint): bigint => BigInt.asUintN(64, value)
const rotate = (value: bigint, bits: bigint): bigint => wrap(value << bits) | (value >> (64n - bits))

/** SipHash-1-3 with a key of zero. */
const sipHash13 = (message: Uint8Array): bigint => {
  let [a, b, c, d] = [0x736f6d6570736575n, 0x646f72616e646f6dn, 0x6c7967656e657261n, 0x7465646279746573n]
  const round = (): void => {
    a = wrap(a + b)
    b = rotate(b, 13n) ^ a
    c = wrap(c + d)
    d = rotate(d, 16n) ^ c
    a = wrap(rotate(a, 32n) + d)
    d = rotate(d, 21n) ^ a
    c = wrap(c + b)
    b = rotate(b, 17n) ^ c
    c = rotate(c, 32n)
  }

  // Pad to whole words. The last byte is the low byte of the length.
  const padded = Buffer.alloc(message.length - (message.length % 8) + 8)
  padded.set(message)
  padded[padded.length - 1] = message.length & 0xff
  for (let at = 0; at < padded.length; at += 8) {
    const word = padded.readBigUInt64LE(at)
    d ^= word
    round()
    a ^= word
  }
  c ^= 0xffn
  for (let count = 0; count < 3; count++) round()
  return a ^ b ^ c ^ d
}

/** The chunk id of a named memory region. Files hold only this id, not the name. */
export const memoryId = (name: string): bigint => sipHash13(Buffer.concat([Buffer.from(name), Uint8Array.of(0xff)]))
