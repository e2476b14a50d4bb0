import { createHash } from "node:crypto"
import { chunkHeader, metadataBytes, u32, u64 } from "./writer.ts"
import { crc, hex32 } from "./errors.ts"
import { type Chunk, type Contents, identifyingId, isKnown, type Metadata } from "./model.ts"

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

/** All that a delta needs to know of a checkpoint, so that nobody has to keep its bytes. */
export interface Fingerprint {
  readonly contentDigest: string
  readonly chunkDigests: ReadonlyArray<string>
}

export const fingerprint = (self: Contents): Fingerprint => ({
  contentDigest: contentDigest(self),
  chunkDigests: self.chunks.map(chunkDigest)
})
