import * as Context from "effect/Context"

/** Memory that can move to another thread: a buffer, or a typed array over the whole of one. */
export type BinaryData = ArrayBufferLike | ArrayBufferView

/** What the running handler has asked to move with its result. */
export const CurrentTransfers: Context.Reference<Array<BinaryData> | undefined> = Context.Reference<
  Array<BinaryData> | undefined
>("seawall/Executor/Transfers", { defaultValue: () => undefined })

// Node 20 has no `ArrayBuffer.detached`, and sends such a buffer without complaint.
const isDetached = (buffer: ArrayBuffer): boolean => {
  try {
    return new Uint8Array(buffer, 0, 0).length > 0
  } catch {
    return true
  }
}

/**
 * The buffers to transfer. Shared memory needs no moving. A view of part of a buffer, such as a small Node `Buffer`, is
 * left to be copied, because moving it would empty its neighbours too.
 */
export const transferList = (items: ReadonlyArray<BinaryData>): Array<ArrayBuffer> => {
  const buffers = new Set<ArrayBuffer>()
  for (const item of items) {
    const buffer = ArrayBuffer.isView(item) ? item.buffer : item
    if (buffer instanceof SharedArrayBuffer) continue
    if (!(buffer instanceof ArrayBuffer)) throw new TypeError("Only buffers and typed arrays can be transferred.")
    if (isDetached(buffer)) {
      throw new TypeError("A buffer was already transferred, and is empty. To repeat a call, leave out transfer.")
    }
    if (item.byteLength === buffer.byteLength) buffers.add(buffer)
  }
  return [...buffers]
}
