import { requireWhole } from "../format/decode.ts"
import { type Fingerprint, fingerprint } from "../format/digest.ts"
import { metadataBytes } from "../format/writer.ts"
import { type Checkpoint, checkpointOf } from "../format/model.ts"
import { recordChecksum } from "../format/mutationCheck.ts"

/** A checkpoint at the moment that it was handed over. If its bytes change after that, it can no longer be written. */
export interface Capture {
  readonly checkpoint: Checkpoint
  /** Left out when there are to be no deltas. */
  readonly fingerprint: Fingerprint | undefined
}

/** The same checkpoint with these keys set, or removed where they are undefined. */
export const withKeys = (self: Checkpoint, keys: Readonly<Record<string, string | undefined>>): Checkpoint => {
  const custom = new Map(self.metadata.custom)
  for (const [key, value] of Object.entries(keys)) {
    if (value === undefined) custom.delete(key)
    else custom.set(key, value)
  }
  return checkpointOf({ ...self, metadata: { ...self.metadata, custom } })
}

/** One synchronous step, so that the seals and the digests are of the same bytes. */
export const capture = (self: Checkpoint, actor: string, requestId: number, deltas: boolean): Capture => {
  const { metadata, chunks } = withKeys(requireWhole(self), {
    actor_slot: actor,
    snapshot_request_id: String(requestId)
  })
  // The step goes into a name, so a wrong one is refused here, as what it is.
  metadataBytes(metadata)
  const checkpoint = checkpointOf({ metadata, chunks: chunks.map(recordChecksum), createdAtMicros: undefined })
  return { checkpoint, fingerprint: deltas ? fingerprint(checkpoint) : undefined }
}
