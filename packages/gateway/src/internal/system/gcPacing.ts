/** Paces garbage collection while bodies stream, in the `seawall` command's process. An application's is left alone. */

/** How many bytes may pass between collections. */
const INTERVAL = 4 * 1024 * 1024

let collectYoung: (() => void) | undefined
let streamed = 0

/** Has `collect` called whenever a few megabytes more have streamed. Only the owner of the process may call this. */
export const collectWhileStreaming = (collect: () => void): void => {
  collectYoung = collect
}

/**
 * Counts a chunk that has been streamed. Each is a buffer of its own outside V8's heap, and a stream makes so little
 * other garbage that some 100 MB of them would pile up before V8 collected. Collecting the young generation,
 * which is where they are, takes a fraction of a millisecond.
 */
export const countStreamedBytes = (chunk: Uint8Array): void => {
  if ((streamed += chunk.length) < INTERVAL) return
  streamed = 0
  collectYoung?.()
}
